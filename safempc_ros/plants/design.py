"""Derives what a plant file leaves to the package: gain, observer, safe set, bounds and kernel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.design.candidate import candidate
from ..core.design.gains import begin_search
from ..core.design.rows import Rows
from ..core.design.search import Effort, Search
from ..core.model.gp import Kernel
from ..core.model.kernel_prior import undeclared_kernel, with_declared
from ..core.model.prior import Prior
from ..core.safety.certificate import Certificate, accept
from ..core.safety.options import Outline
from ..core.safety.safe_set import SafeSet
from ..core.safety.sensors import Observer
from ..core.safety.sets import Polytope
from ..core.safety.verification.endless import endless_positions, goes_round
from ..core.safety.verification.loop import BackupLoop
from ..core.safety.verification.plants import Plants
from ..core.safety.verification.verdict import Verdict
from ..errors import InputError, SafeMpcError
from .backup_design import anchor_of, backup_of, longest_substep, lqr_weights
from .certificate_format import encode_certificate, encode_outline, plain
from .equations import Equations
from .flaws import biases_of, family_of, noise_of
from .joints import JointMap
from .settings import timing
from .variables import Document, Variables, index_of, polytope, require_inside

_POINTS = 240
# Beyond this many joints, each one's residual is learned from its own state and input only.
_COUPLED_JOINTS = 3
# Under the file's gain, an unknown force may take this share of a position's room.
_BEARABLE = 0.6


class NoSafeSetError(SafeMpcError):
    """The search found no safe set."""


class UnsafeSetError(SafeMpcError):
    """Verification found a start in the safe set from which the backup policy fails."""

    def __init__(self, loop: BackupLoop, names: Variables, verdict: Verdict) -> None:
        (runs, outcomes, _), failed, family = verdict, verdict.failed, loop.backup.family
        rows, broke = outcomes.peaks.argmax(axis=1), outcomes.peaks.max(axis=1) > 0
        steps = np.where(broke, outcomes.peak_steps[np.arange(len(rows)), rows], runs.steps)
        k = int(np.where(failed, steps, np.inf).argmin())
        self.start = dict(zip(names.augmented, runs.starts[k].tolist(), strict=True))
        run = runs[k : k + 1]
        plants = np.vstack([run.plants_in(step) for step in range(max(int(steps[k]), 1))])
        self.parameters = {
            name: value
            for i, (name, value) in enumerate(zip(family.names, plants[0].tolist(), strict=True))
            if i < family.physical.stop or value
        }
        seconds = f"{steps[k] * family.dynamics.period:.3g} s"
        if broke[k]:
            outcome = f"breaks '{loop.constraints.labels[rows[k]]}' after {seconds}"
        elif loop.too_slow(runs.poles[k]):
            outcome = f"does not settle: {loop.describe_pole(runs.poles[k])}"
        else:
            outcome = f"is not at rest after {seconds}"
        start, parameters = (
            ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            for values in (self.start, self.parameters)
        )
        plant = parameters or "the declared plant"
        if jumping := np.array(family.names)[(plants != plants[0]).any(axis=0)].tolist():
            plant += f", and then a jump of {', '.join(jumping)} across its range"
        super().__init__(
            f"safe_set: not safe in {failed.sum()} of {len(failed)} runs. From {start}, with "
            f"{plant}, the backup policy {outcome}"
        )


def _first_set(rows: Rows) -> SafeSet:
    try:
        return rows.safe_set()
    except SafeMpcError as error:
        raise InputError(
            f"constraints: {error}. A limit there or in safe_set is missing, or is many thousand "
            "times larger or smaller than the others"
        ) from None


class Design:
    """The steps from a checked document to its derived settings. The first ones are quick."""

    def __init__(self, document: Document, equations: Equations) -> None:
        self._document, self._equations, self._names = document, equations, Variables(document)
        self._anchor, self._rng = anchor_of(document, equations), np.random.default_rng(0)
        substep = longest_substep(family_of(document, equations), self._anchor)
        family = self._family = family_of(document, equations, substep)
        backup, self._jacobian = backup_of(document, family, self._anchor)
        self._features = self._choose_features()
        self._subsets = self._choose_subsets()
        limits = self._names.constraints(document)[0]
        # Positions are as the encoders count them, so each limit moves in by their bias.
        limits = replace(
            limits, limits=limits.limits - np.abs(limits.normals) @ biases_of(document)
        )
        require_inside(
            limits,
            backup.home[: len(self._names.states)],
            "backup.setpoint: with joints[].bias, it",
        )
        noise = noise_of(document, JointMap(document, backup.setpoint))
        unknown = Observer(np.zeros(0), np.zeros(0))
        jitter, plants = timing(document).jitter, Plants.declared(family)
        self.loop = BackupLoop(backup, limits, noise, unknown, jitter, plants)
        self._given = document["safe_set"]["given"]
        wrapped = [2 * k for k, joint in enumerate(document["joints"]) if joint["wrap"]]
        self._endless = endless_positions(self.loop, wrapped, caps := self._caps())
        ending = tuple(k for k in wrapped if k not in self._endless)
        decoupled = bool(document["backup"]["acceleration_weights"])
        weights = lqr_weights(document["backup"], self._names)
        self._outline = Outline(caps, self._names.augmented, ending, decoupled, weights)
        self._first = (
            self._given_set() if self._given else _first_set(candidate(self.loop, self._outline))
        )
        self.loop = replace(
            self.loop,
            observer=Observer.design(family, noise, self._first.points(self._rng, _POINTS)),
        )

    def _choose_features(self) -> Array:
        names, dynamics, ignored = (
            self._names,
            self._family.dynamics,
            self._document["learning"]["ignore"],
        )
        for name in ignored:
            index_of(name, names.states + names.inputs, "learning.ignore")
        # Only the inputs that act within the step.
        acting = dynamics.inputs * (1 + dynamics.acting_last)
        columns = np.r_[: dynamics.outputs, dynamics.continuous : dynamics.continuous + acting]
        used = [(names.states + names.inputs)[k] not in ignored for k in self._family.held[columns]]
        if not any(used):
            raise InputError("learning.ignore: nothing is left to learn from")
        return np.asarray(columns[used])

    def _choose_subsets(self) -> Array | None:
        family, n = self._family, len(self._names.states)
        if n // 2 <= _COUPLED_JOINTS or not self._document["learning"]["physics"]:
            return None
        where = {int(own): k for k, own in enumerate(family.held[self._features])}
        inputs = dict(zip(family.driven.tolist(), range(n, n + len(family.driven)), strict=True))
        wanted = [(2 * k, 2 * k + 1, inputs.get(k, n)) for k in range(n // 2)]
        return np.array([[where.get(own, where.get(row[1], 0)) for own in row] for row in wanted])

    def _caps(self) -> Polytope:
        """The `safe_set` section on s, with the input limits on what is queued or lags."""
        backup, n = self.loop.backup, len(self._names.states)
        caps = polytope(self._document["safe_set"], self._names.states, "safe_set").embed(
            len(backup.setpoint)
        )
        if len(caps.limits) and caps.is_empty():
            raise InputError("safe_set: empty, since no state meets all of its limits")
        require_inside(caps, backup.setpoint, "safe_set: the backup setpoint")
        held = self._family.held[: len(backup.setpoint)]
        low, high = np.full((2, len(backup.home)), [[-np.inf], [np.inf]])
        low[n:], high[n:] = backup.input_bounds
        caps = caps.intersect(Polytope.box(low[held], high[held], self._names.augmented))
        # A filtered velocity trails the true one by no more than the inputs can make it.
        pushes = (
            np.abs(backup.balance(backup.home, self._family.middle)[1][:, n:]) @ backup.input_range
        )
        for k in (k for k in range(n, len(held)) if held[k] < n):
            gap, joint = np.eye(len(held))[k] - np.eye(len(held))[held[k]], held[k] // 2
            most = self._document["joints"][joint]["velocity_filter"] * (
                pushes[joint] or pushes.max()
            )
            label = f"the lag of {self._names.augmented[k]}"
            caps = caps.intersect(Polytope(np.array([gap, -gap]), np.full(2, most), (label, label)))
        return caps

    def _given_set(self) -> SafeSet:
        caps, backup = self._outline.caps, self.loop.backup
        extent = np.array(caps.bounds())
        for name, width in zip(self._names.augmented, np.ptp(extent, axis=0), strict=True):
            if not np.isfinite(width):
                raise InputError(f"safe_set: unbounded in {name}")
        return SafeSet(caps.embed(len(backup.setpoint) + len(backup.home)), backup, extent)

    def search(self, progress: Callable[[str], object], effort: Effort | None = None) -> Search:
        """The search for a safe set, once the backup policy is known to hold its setpoint.

        The file's gain stays, unless it is too soft for a declared unknown force.
        """
        outline = self._outline

        def search_for(loop: BackupLoop) -> Search:
            rows, own = candidate(loop, outline), effort or Effort()
            return Search(loop, rows, outline.names, outline.decoupled, progress, own)

        if not self.loop.plants.band.bound.any():
            (search := search_for(self.loop)).allow_for_wandering()
            return search
        search, self.loop, self._outline = begin_search(self.loop, outline, search_for, _BEARABLE)
        return search

    def certify(self, search: Search | None) -> Certificate:
        """The certificate of what a search finds, or else of the given set."""
        document, names = self._document, self._names.states
        linear = document["dynamics"]["linearise"] and not document["learning"]["physics"]
        if search is not None:
            return accept(self.loop, search.propose, names, linear=linear)

        def given(refused: Verdict | None) -> SafeSet:
            if refused is not None:
                raise UnsafeSetError(self.loop, self._names, refused)
            return self._first

        return accept(self.loop, given, names, margin=0.0, linear=linear)

    def _certificate(self, progress: Callable[[str], object]) -> Certificate:
        if self._given:
            return self.certify(None)
        try:
            return self.certify(self.search(progress))
        except SafeMpcError as error:
            raise NoSafeSetError(str(error)) from None

    def _kernel(self, prior: Prior, points: Array, reach: Array) -> Kernel:
        kernel, document = undeclared_kernel(prior, points, reach), self._document
        # Two factors cannot stand for all that may be wrong with given matrices.
        if not document["learning"]["physics"] or document["dynamics"]["a"] is not None:
            features = (points - points[0])[:, self._features]
            kernel = with_declared(kernel, self._family, prior, points, features)
        return kernel

    def derive(self, progress: Callable[[str], object]) -> dict[str, Any]:
        """The derived settings, as plain lists. This takes seconds, so the loader caches it."""
        document, family, backup = self._document, self._family, self.loop.backup
        linearised = document["dynamics"]["linearise"]
        rate = self._equations.member(self._equations.values, self._anchor if linearised else None)
        with np.errstate(all="ignore"):
            if not np.isfinite(rate(self._anchor)).all():
                raise InputError(
                    "dynamics.parameters: the prior is not finite at the backup setpoint"
                )
        certificate = self._certificate(progress)
        # The kernel is scaled by this first set. Models keep it under any later certificate.
        safe_set = certificate.safe_set
        lower, upper = np.hstack([safe_set.extent, backup.input_bounds])
        reach = ((upper - lower) / 2)[self._features]
        kernel = self._kernel(
            Prior(family, rate, self._anchor, linearised),
            safe_set.points(self._rng, _POINTS),
            reach,
        )
        parts = {
            "equations": vars(replace(self._equations, mistaken_gravity=None))
            | {"rate": vars(self._equations.rate)},
            "mistaken_gravity": self._equations.mistaken_gravity
            and vars(self._equations.mistaken_gravity),
            "substep": family.dynamics.substep,
            "rate": vars(rate),
            "jacobian": self._jacobian,
            "certificate": encode_certificate(certificate),
            "outline": None if self._given else encode_outline(self._outline),
            "endless": [k for k in self._endless if goes_round(safe_set, k)],
            "features": self._features,
            "subsets": self._subsets,
            "reach": reach,
            "kernel": {
                name: getattr(kernel, name)
                for name in ("variance", "length_scales", "linear_variance")
            },
        }
        return dict(plain(parts))
