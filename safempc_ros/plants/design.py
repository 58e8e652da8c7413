"""Derives what a plant file leaves to the package: gain, safe set, curvature and kernel."""

from typing import Any

import casadi as ca
import numpy as np

from ..core.arrays import Array
from ..core.model.family import Family
from ..core.model.prior import Prior
from ..core.safety.backup import Backup, lqr_gain
from ..core.safety.safe_set import BackupLoop, Failure, vertices_of
from ..core.safety.sets import Polytope
from ..errors import InputError, SafeMpcError
from .equations import rest_input
from .kernel_prior import default_kernel
from .variables import Document, Variables, index_of, matrix, polytope, require_inside, vector


class UnsafeSetError(SafeMpcError):
    """Verification found a start in the safe set from which the backup policy fails."""

    def __init__(
        self, loop: BackupLoop, names: Variables, runs: int, failures: list[Failure]
    ) -> None:
        worst = max(failures, key=lambda failure: (failure.row >= 0, -failure.step))
        self.start = dict(zip(names.augmented, worst.start.tolist(), strict=True))
        self.parameters = dict(zip(loop.family.names, worst.parameters.tolist(), strict=True))
        outcome = (
            f"breaks '{loop.constraints.labels[worst.row]}'"
            if worst.row >= 0
            else "is not back in it"
        )
        start, parameters = (
            ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            for values in (self.start, self.parameters)
        )
        super().__init__(
            f"safe_set: not safe in {len(failures)} of {runs} runs. From {start}, with "
            f"{parameters or 'the declared plant'}, the backup policy {outcome} after "
            f"{worst.step * loop.family.period:.3g} s"
        )


def backup_loop(document: Document, family: Family) -> BackupLoop:
    """The backup policy, designed for the middle of the parameter ranges."""
    names, section = Variables(document), document["backup"]
    states, inputs = names.constraints(document)
    n, m, size = len(names.states), len(names.inputs), len(names.augmented)
    typical = family.member((family.lower + family.upper) / 2)
    setpoint = vector(section["setpoint"], names.states, "backup.setpoint")
    require_inside(states, setpoint, "backup.setpoint:")
    rest = rest_input(typical, setpoint)
    if section["input"] is not None:
        rest = vector(section["input"], names.inputs, "backup.input")
    require_inside(inputs, rest, "backup.input: the input that holds the setpoint")
    anchor = np.concatenate([setpoint, rest])
    jacobian = Prior(typical, family.period, family.delay, anchor)(
        np.concatenate([anchor[:size], rest])
    )[1]
    a, b = jacobian[:, :size], jacobian[:, size:]

    weighted = [section[key] is not None for key in ("state_weights", "input_weights")]
    if section["gain"] is not None and not any(weighted):
        key, columns = "backup.gain", size if len(section["gain"][0]) == size else n
        gain = np.pad(matrix(section["gain"], m, columns, key), ((0, 0), (0, size - columns)))
    elif section["gain"] is None and all(weighted):
        key = "backup.state_weights"
        weights = np.pad(vector(section["state_weights"], names.states, key), (0, size - n))
        input_weights = vector(
            section["input_weights"], names.inputs, "backup.input_weights", np.nan
        )
        try:
            gain = lqr_gain(a, b, weights, input_weights)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError(f"{key}: no LQR gain stabilises this plant ({error})") from None
    else:
        raise InputError("backup: give either gain, or state_weights and input_weights")
    radius = np.abs(np.linalg.eigvals(a + b @ gain)).max()
    if not radius < 1 - 1e-9:
        raise InputError(
            f"{key}: does not stabilise the plant; a closed-loop pole has size {radius:.4g}. "
            "The convention is u = +gain (x - setpoint)"
        )
    noise = vector(document["noise"], names.states, "noise", 0.0)
    return BackupLoop(
        family, Backup(anchor[:size], rest, gain, inputs), a + b @ gain, states, noise
    )


def _nonlinear_states(family: Family, size: int) -> Array:
    symbols, n = ca.SX.sym("all", family.rate.arguments), len(family.rate.results)
    pair = symbols[: symbols.numel() - len(family.names)]
    curved = ca.which_depends(family.rate.symbolic(symbols), pair, 2, False)
    return np.pad(np.array(curved[:n], dtype=bool), (0, size - n))


def _safe_set(document: Document, loop: BackupLoop, names: Variables) -> Polytope:
    n, size = len(names.states), len(names.augmented)
    limits = polytope(document["safe_set"], names.states, "safe_set").embed(size)
    if len(limits.limits) and limits.is_empty():
        raise InputError("safe_set: empty, since no state meets all of its limits")
    require_inside(limits, loop.backup.setpoint, "safe_set: the backup setpoint")
    if size > n:
        limits = limits.intersect(loop.backup.limits.embed(size, n))
    if not document["safe_set"]["given"]:
        try:
            return loop.compute(limits, names.augmented, _nonlinear_states(loop.family, size))
        except SafeMpcError as error:
            raise InputError(
                f"safe_set: {error}. Check constraints, backup and the ranges of "
                "dynamics.parameters"
            ) from None
    for name, low, high in zip(names.augmented, *limits.bounds(), strict=True):
        if not np.isfinite(high - low):
            raise InputError(f"safe_set: unbounded in {name}")
    runs, failures = loop.verify(limits)
    if failures:
        raise UnsafeSetError(loop, names, runs, failures)
    return limits


def _features(document: Document, names: Variables, family: Family) -> Array:
    ignored = document["learning"]["ignore"]
    for name in ignored:
        index_of(name, names.states + names.inputs, "learning.ignore")
    # An input that is a whole period late has no effect within the step.
    idle = names.inputs if family.delay >= family.period else ()
    used = [
        name not in idle and name.removeprefix("previous ") not in ignored for name in names.point
    ]
    if not any(used):
        raise InputError("learning.ignore: nothing is left to learn from")
    return np.flatnonzero(used)


def design(document: Document, family: Family, values: Array) -> dict[str, Any]:
    """The derived settings, as plain lists. This takes seconds, so the loader caches it."""
    names, loop = Variables(document), backup_loop(document, family)
    backup, n = loop.backup, len(names.states)
    features = _features(document, names, family)
    anchor = np.concatenate([backup.setpoint[:n], backup.rest_input])
    rate = family.member(values, anchor if document["dynamics"]["linearise"] else None)
    with np.errstate(all="ignore"):
        if not np.isfinite(rate(anchor)).all():
            raise InputError("dynamics.parameters: the prior is not finite at the backup setpoint")
    prior, safe_set = (
        Prior(rate, family.period, family.delay, anchor),
        _safe_set(document, loop, names),
    )

    rng, origin = np.random.default_rng(0), np.concatenate([backup.setpoint, backup.rest_input])
    lower, upper = (
        np.concatenate(ends) for ends in zip(safe_set.bounds(), backup.input_bounds, strict=True)
    )
    reach = ((upper - lower) / 2)[features]
    corners = np.tile(vertices_of(safe_set, backup.setpoint, rng), (8, 1))
    inputs = backup.saturate(rng.uniform(*backup.input_bounds, (len(corners), prior.inputs)))
    kernel = default_kernel(family, prior, np.hstack([corners, inputs]), origin, features, reach)
    constraints, curvature = loop.constraints, prior.curvature
    if not prior.is_linear:
        # The bound holds in a box, so plans must stay in it: twice the safe set where no limit is
        # given.
        low, high = constraints.bounds()
        wide = 2 * lower - origin, 2 * upper - origin
        extra = Polytope.box(
            np.where(np.isinf(low), wide[0][:n], -np.inf),
            np.where(np.isinf(high), wide[1][:n], np.inf),
            names.states,
        )
        constraints = constraints.intersect(extra)
        lower[:n], upper[:n] = constraints.bounds()
        curvature = prior.bound_curvature(lower, upper)
    return {
        "rate": vars(rate),
        "curvature": curvature.tolist(),
        "setpoint": backup.setpoint.tolist(),
        "rest_input": backup.rest_input.tolist(),
        "gain": backup.gain.tolist(),
        "safe_set": [safe_set.normals.tolist(), safe_set.limits.tolist(), safe_set.labels],
        "region": [constraints.normals.tolist(), constraints.limits.tolist(), constraints.labels],
        "features": features.tolist(),
        "reach": reach.tolist(),
        "kernel": {name: value.tolist() for name, value in vars(kernel).items()},
    }
