"""Shrinks a candidate safe set until the nonlinear plant passes from all of it.

It only proposes: `safety.certificate.accept` tries each proposal on draws of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SafeMpcError
from ..arrays import TINY, Array
from ..safety.certificate import MARGIN
from ..safety.safe_set import SafeSet
from ..safety.verification.draws import Runs, at_rest, draw_plants, slowest_plants
from ..safety.verification.loop import BackupLoop
from ..safety.verification.simulation import Outcomes
from ..safety.verification.verdict import (
    SLOWEST_RUNS,
    Verdict,
    climbers_of,
    run_count,
    searched,
    try_drawn,
    try_runs,
)
from .rows import Rows, input_limits
from .shrinking import Shrinking
from .travel import drop_bad_rests, end_travel_before
from .wandering import set_offsets

# A round draws this many times fewer runs than an acceptance.
_SMALL_ROUND = 6
# The search is stuck while most runs fail, and hardly fewer than this many rounds before.
_PATIENCE, _MOST, _HARDLY = 3, 0.5, 0.9
# It then shrinks the whole set, and gives up after so many times.
_MOST_STUCK = 8
# A run that comes within this share of a limit's offset is repaired too, so that fresh ones pass.
_CLOSE = 0.1
_CUTS_PER_ROUND = 20
# What fewer failed runs than this have in common may be chance.
_TELLING = 8
# If fewer of the independent runs fall than this, they fall only from the set's corners.
_FEW = 0.1
# A start this near its rest point, as a share of the way to the boundary, gives no direction.
_AIMLESS = 0.25
# One that still overshoots by this share of a limit's room has a rest point that cannot be held.
_GREEDY = 0.3
# Decoupled joints leave at least this share of their speed for the others to disturb it by. In one
# round a limit moves in by at most this share.
_JOSTLED, _RETREAT = 0.32, 0.04
# A speed overshoots through the speeds of all joints. So its own limit takes this share of its
# move, and every speed limit this share of the largest move.
_OWN, _SHARED = 0.25, 0.35
# Runs of decoupled joints keep this share clear of a speed limit, since few meet the worst pose.
_HEADROOM = 0.05
_IDLE = 0.5


class Effort(NamedTuple):
    """How a search spends its time.

    Attributes:
        most: Rounds before it gives up.
        precise: Rounds before blunter measures.
        clean: Rounds that must pass in a row.
        closed: Whether a set gets the rows of `Rows.close`, which take time in every step too.
        deeper: The share of its room by which a failed run is cut off more, since worse ones lie
            beside it.
        blunt: After twice the precise rounds, each leaves only this share of every row's room.
        lenient: As in `set_offsets`.
    """

    most: int = 60
    precise: int = 4
    clean: int = 2
    closed: bool = False
    deeper: float = 0.02
    blunt: float = 0.97
    lenient: bool = False


class Search:
    """The first limits of `rows` are the loop's constraints, and the next its input limits.

    With `decoupled` joints, an overshoot comes from all the others at once, in too many directions
    to cut off one by one. So the limit is moved in.
    """

    def __init__(
        self,
        loop: BackupLoop,
        rows: Rows,
        names: Sequence[str],
        decoupled: bool,
        progress: Callable[[str], object],
        effort: Effort,
    ) -> None:
        self._decoupled, self._progress, self._effort = decoupled, progress, effort
        #: The share of runs that failed in each round so far.
        self._shares: list[float] = []
        self._stuck = 0
        self._loop, self.rows, self._rng = loop, rows, np.random.default_rng(1)
        self._states = np.arange(len(loop.constraints.limits))
        self._inputs = input_limits(loop)
        self._speeds = np.flatnonzero(~loop.watched.normals[:, ::2].any(axis=1))
        self._shrinking = Shrinking(loop, self._inputs, names)

    def _require_stable_setpoint(self) -> None:
        loop, family = self._loop, self._loop.plants.box
        homes = np.tile(loop.backup.home, (SLOWEST_RUNS, 1))
        plants, poles = slowest_plants(loop, homes, draw_plants(loop, len(homes), self._rng))
        if loop.too_slow(poles).any():
            values = zip(family.names, plants[poles.argmax()], family.radius, strict=True)
            ranged = [f"{name} = {value:.4g}" for name, value, radius in values if radius]
            why, plant = loop.describe_pole(poles.max()), ", ".join(ranged) or "the declared plant"
            raise SafeMpcError(
                f"the backup policy does not settle at its setpoint: {why} with {plant}"
            )

    def allow_for_wandering(self) -> None:
        """Keep as far from the limits as the plant strays from a rest point."""
        rows = self.rows
        self._require_stable_setpoint()
        set_offsets(self._loop, rows, self._rng, self._effort.lenient)
        if self._decoupled:
            speeds = self._speeds
            rows.ramps[speeds], rows.offsets[speeds] = 1.0, rows.offsets[speeds].clip(_JOSTLED)
        rows.extend(np.append(self._states, self._inputs))
        rows.add_within_first_period()

    def propose(self, refused: Verdict | None) -> SafeSet:
        """Repair what was refused, and on until some small rounds of runs pass in a row."""
        verdict, clean = refused, 0
        while clean < self._effort.clean:
            if verdict is not None and verdict.failed.any():
                self._repair(verdict)
            verdict = self._try(self.rows.safe_set(), verdict)
            clean = 0 if verdict.failed.any() else clean + 1
        self.rows.prune()
        if self._effort.closed:
            self.rows.close()
            self.rows.prune()
        return self.rows.safe_set()

    def _try(self, safe_set: SafeSet, last: Verdict | None) -> Verdict:
        """The worst runs of the last round breed on, so all rounds climb further than one can."""
        loop, rng = self._loop, self._rng
        verdict = try_drawn(loop, safe_set, rng, MARGIN, run_count(loop) // _SMALL_ROUND)
        if last is not None and len(loop.watched.limits):
            bred = climbers_of(loop, last, MARGIN).children(loop, safe_set, rng)
            bred = replace(bred, noise=verdict.runs.noise)
            verdict = verdict.joined(try_runs(loop, safe_set, bred, MARGIN))
        verdict = searched(loop, safe_set, verdict, rng, MARGIN)
        if self._decoupled:
            verdict.outcomes.peaks[:, self._speeds] += _HEADROOM
        return verdict

    def _repair(self, verdict: Verdict) -> None:
        rows, shares, failed = self.rows, self._shares, verdict.failed
        number = len(shares)
        self._progress(f"round {number + 1}: {failed.sum()} of {len(failed)} runs fail")
        shares.append(failed.mean())
        if number + 1 >= self._effort.most:
            raise SafeMpcError(f"no set passed in {self._effort.most} rounds")
        if number >= _PATIENCE and shares[-1] > max(_MOST, _HARDLY * shares[-1 - _PATIENCE]):
            self._stuck += 1
            if self._stuck > _MOST_STUCK:
                raise SafeMpcError("the backup policy fails in most runs, however small the set")
            self._shrinking.all_round(rows, verdict.runs)
            return
        if verdict.lost.any():
            drop_bad_rests(self._loop, rows, verdict.runs[verdict.lost], self._rng)
        safe_set = rows.safe_set()
        runs, outcomes, lost = verdict = verdict.select(safe_set.holds(verdict.runs.rests))
        if not (failed := verdict.failed).any():
            return
        # What is cut off is the start on the set's own boundary.
        centres = safe_set.backup.state_at(runs.rests)
        runs = replace(runs, starts=centres + (runs.starts - centres) / (1 + MARGIN))
        if self._decoupled:
            self._retreat(runs, outcomes, failed, lost)
            return
        # Rows are precise, but slow to catch what is not linear. So later rounds are blunter.
        if lost.any() and lost[: run_count(self._loop) // _SMALL_ROUND].mean() < _FEW:
            self._shrinking.against_rare_falls(rows, runs, lost, self._rng)
        elif lost.any():
            self._shrinking.against_falls(rows, runs, lost, self._rng)
        elif number >= self._effort.precise and failed.sum() >= _TELLING:
            self._shrinking.where_telling(rows, runs, failed)
        self._cut(safe_set, runs, outcomes, ~lost)
        if number >= 2 * self._effort.precise:
            rows.shares *= self._effort.blunt

    def _retreat(self, runs: Runs, outcomes: Outcomes, failed: Array, lost: Array) -> None:
        """Spare the inputs that runs which failed had saturated. For the others, move limits in."""
        rows = self.rows
        saturated = self._spare(runs[failed])
        # Saturation may be no more than a coincidence, so those runs count a little too.
        steps = np.where(saturated, _RETREAT / 5, _RETREAT)[:, None]
        over = np.where(outcomes.peaks[failed] > 0, outcomes.peaks[failed] + _RETREAT / 2, 0.0)
        moves, speeds = np.minimum(over, steps).max(axis=0), self._speeds
        moves[speeds] = _OWN * moves[speeds] + _SHARED * moves[speeds].max(initial=0.0)
        rows.offsets[self._states] += moves
        if lost[failed][~saturated].any():
            self._shrinking.against_falls(rows, runs, lost, self._rng)

    def _spare(self, runs: Runs) -> Array:
        """Cut off the starts that ask too much of an input, and return which they are.

        The gain differs between rest points, so each row is made from that run's own.
        """
        rows, backup = self.rows, self._loop.backup
        errors, m = runs.starts - backup.state_at(runs.rests), len(backup.gain)
        room, saturated = rows.room(runs.rests).clip(TINY), np.zeros(len(errors), dtype=bool)
        for owner in self._inputs:
            slopes = np.einsum(
                "rs,kst->rkt", rows.normals[owner, -m:] @ runs.gains, rows.futures[:, :-m]
            )
            pushes = np.einsum("rkt,rt->rk", slopes, errors)
            used = pushes.max(axis=1) / room[:, owner]
            saturated |= used > 1
            for _ in range(_CUTS_PER_ROUND):
                if used[worst := int(used.argmax())] <= 1:
                    break
                step = int(pushes[worst].argmax())
                row = slopes[worst, step]
                rows.add(int(owner), row, int(rows.steps[step]))
                used[errors @ row > room[:, owner]] = 0.0
        return saturated

    def _allow_for_straying(self, owner: int, rest: Array, more: float) -> None:
        """All rest points share a limit's offset, so one that needs far more of it is dropped."""
        rows, backup = self.rows, self._loop.backup
        far = np.abs(rest - backup.home)[backup.free] > _AIMLESS * np.ptp(rows.travel, axis=0) / 2
        if more > _GREEDY and far.any():
            end_travel_before(backup, rows, rest[None], lambda _: np.ones(1, dtype=bool))
        else:
            rows.offsets[owner] += more

    def _cut(self, safe_set: SafeSet, runs: Runs, outcomes: Outcomes, usable: Array) -> None:
        """For runs that overshot a limit, add the row that their own plant calls for."""
        rows, backup = self.rows, self._loop.backup
        errors, room = runs.starts - backup.state_at(runs.rests), rows.room(runs.rests)
        home = safe_set.towards(backup.home).relative_to(backup.setpoint).normals
        metric, size = home.T @ home, errors.shape[1]
        for owner in self._states:
            steps = outcomes.peak_steps[:, owner].astype(int)
            offsets = rows.offsets[owner] * rows.ramps[owner].take(steps, mode="clip")
            pads = _CLOSE * offsets
            over = np.where(usable, outcomes.peaks[:, owner] + pads, 0.0)
            for _ in range(_CUTS_PER_ROUND):
                if over[k := int(over.argmax())] <= 0:
                    break
                if np.abs(home @ errors[k]).max() < _AIMLESS:
                    self._allow_for_straying(int(owner), runs.rests[k], over[k] + pads[k])
                    break
                step = int(steps[k])
                (plant,) = at_rest(
                    self._loop, runs[k : k + 1].plants_in(step // 2), runs.rests[[k]]
                )
                slope = backup.family.dynamics.linearise(
                    runs.rests[k, backup.family.held], plant
                ).jacobian
                closed = slope[:, :size] + slope[:, size:] @ runs.gains[k]
                row = rows.normals[owner, :size] @ np.linalg.matrix_power(closed, step)
                # What the linear loop does not explain is put down to going far in the start's own
                # direction. Nearer the rest point the row is then idle.
                left = room[:, owner] + rows.offsets[owner] - offsets[k]
                beyond = over[k] + pads[k]
                if outcomes.peaks[k, owner] > 0:
                    beyond += self._effort.deeper * left[k]
                missing = max(left[k] + beyond - row @ errors[k], 0.0) / (1 - _IDLE)
                row = row + missing * (metric @ errors[k]) / (errors[k] @ metric @ errors[k])
                rows.add(int(owner), row, step, _IDLE * missing)
                over = np.where(errors @ row - left - _IDLE * missing > over / 2, 0.0, over)
