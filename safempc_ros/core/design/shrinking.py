"""Blunt ways to make a candidate safe set smaller, for failures that no single row explains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..safety.certificate import MARGIN
from ..safety.verification.draws import (
    JUMP_STEPS,
    PUSH_STEPS,
    PUSHED_ROW,
    Runs,
    draw_runs,
    moved,
    taking_after,
)
from ..safety.verification.loop import BackupLoop
from ..safety.verification.verdict import try_runs
from .rows import Rows

# What a measure leaves of what it limits.
_SHRINK, _ALL_ROUND = 0.92, 0.8
# A measure is worth taking if it cuts off this share of the failed starts.
_WORTHWHILE = 0.2
_MOST_CORNERS = 12
# So many measures are tried out, each on so many runs. Their starts scatter by this share.
_TRIED, _TRIAL_RUNS, _SCATTER = 3, 200, 0.3


class _Measure(NamedTuple):
    """`levels` is how much of what it limits each run uses."""

    levels: Array
    take: Callable[[Rows], None]

    def score(self, failed: Array) -> float:
        """How well it tells the runs that failed from the others."""
        cut = self.levels > _SHRINK
        return float(cut[failed].mean() - cut[~failed].sum() / len(failed))


class Shrinking:
    """`inputs` are the limits of `Rows` that are the backup policy's input limits."""

    def __init__(self, loop: BackupLoop, inputs: Array, names: Sequence[str]) -> None:
        self._loop, self._inputs, self._names = loop, inputs, names

    def all_round(self, rows: Rows, runs: Runs) -> None:
        """Keep every state much nearer to its rest point than these runs began."""
        errors = runs.starts - self._loop.backup.state_at(runs.rests)
        for k, name in enumerate(self._names[: len(self._loop.noise.source)]):
            _box(k, _ALL_ROUND * np.abs(errors[:, k]).max(), name, rows)

    def where_telling(self, rows: Rows, runs: Runs, failed: Array) -> None:
        """Take the measures that plainly tell the runs that failed from the others."""
        left = failed.copy()
        for measure in self._measures(rows, runs, failed):
            removed = left & (measure.levels > _SHRINK)
            if removed.sum() > _WORTHWHILE * failed.sum() and measure.score(failed) > 0.5:
                measure.take(rows)
                left &= ~removed

    def against_falls(self, rows: Rows, runs: Runs, lost: Array, rng: np.random.Generator) -> None:
        """Take the measure after which the fewest runs like the lost ones are lost.

        Cutting a start off says little, since the new boundary beside it may be as bad.
        """
        like, seed = runs[rng.choice(np.flatnonzero(lost), _TRIAL_RUNS)], rng.integers(2**31)

        def still_lost(measure: _Measure) -> float:
            loop, tried, draws = self._loop, rows.copy(), np.random.default_rng(seed)
            measure.take(tried)
            safe_set, backup = tried.safe_set(), loop.backup
            rests = safe_set.edges(like.rests[:, backup.free])
            offsets = like.starts - backup.state_at(like.rests)
            starts = safe_set.boundary_near(draws, rests, offsets, np.array(_SCATTER))
            again = draw_runs(loop, starts, rests, draws, like.parameters, like.noise)
            habits = again.habits.copy()
            kept = [JUMP_STEPS, PUSHED_ROW, PUSH_STEPS]
            habits[:, kept] = like.habits[:, kept]
            again = taking_after(loop, again, like, habits)
            again = replace(again, steps=np.maximum(again.steps, like.steps))
            return float(try_runs(loop, safe_set, again, MARGIN).lost.mean())

        min(self._measures(rows, runs, lost)[:_TRIED], key=still_lost).take(rows)

    def against_rare_falls(
        self, rows: Rows, runs: Runs, lost: Array, rng: np.random.Generator
    ) -> None:
        """A corner is cut off for all rest points, so only if its run falls at the setpoint too."""
        loop, backup, fallen = self._loop, self._loop.backup, runs[lost]
        homes = np.tile(backup.home, (len(fallen), 1))
        at_home = moved(loop, fallen, homes, fallen.starts - backup.state_at(fallen.rests), rng)
        anywhere = try_runs(loop, rows.safe_set(), at_home, MARGIN).lost
        if anywhere.any():
            self._cut_corners(rows, fallen[anywhere])
        else:
            self.against_falls(rows, runs, lost, rng)

    def _cut_corners(self, rows: Rows, runs: Runs) -> None:
        """Cut off each start by a row across its own direction, which spares all the rest."""
        backup, label = self._loop.backup, "the verified range of starts"
        if label not in rows.labels:
            rows.add_limit(np.zeros(rows.normals.shape[1]), label)
        facets = rows.safe_set().towards(backup.home).relative_to(backup.setpoint).normals
        errors, metric = runs.starts - backup.state_at(runs.rests), facets.T @ facets
        sizes = (errors @ metric * errors).sum(axis=1)
        errors = errors[np.argsort(sizes)][np.sort(sizes) > TINY]
        for _ in range(_MOST_CORNERS):
            if not len(errors):
                break
            row = metric @ errors[0] / (errors[0] @ metric @ errors[0]) / _SHRINK
            rows.add(rows.labels.index(label), row, 0)
            errors = errors[errors @ row < (1 + 1 / _SHRINK) / 2]

    def _measures(self, rows: Rows, runs: Runs, failed: Array) -> list[_Measure]:
        """Sparing an input, a box on a state, and less travel. The most telling come first."""
        backup, n = self._loop.backup, len(self._loop.noise.source)
        errors, room = runs.starts - backup.state_at(runs.rests), rows.room(runs.rests)
        futures, inputs = np.einsum("kzs,rs->rkz", rows.futures, errors), self._inputs
        used = (futures @ rows.normals[inputs].T).max(axis=1)
        used /= rows.shares[inputs] * np.maximum(room[:, inputs], TINY)
        measures = [
            _Measure(used[:, own].max(axis=1), partial(_tighten, inputs[own]))
            for own in backup.limits.normals.T != 0
        ]
        reach = np.abs(futures[:, :, :n]).max(axis=1)
        for k, bound in enumerate(reach.max(axis=0).clip(TINY)):
            measures.append(_Measure(reach[:, k] / bound, partial(_box, k, bound, self._names[k])))
        shifts = (runs.rests - backup.home)[:, backup.free]
        for k, (*ends, centre) in enumerate(
            zip(shifts.min(axis=0), shifts.max(axis=0), backup.home[backup.free], strict=True)
        ):
            if all(ends):
                levels = np.maximum(shifts[:, k] / ends[0], shifts[:, k] / ends[1])
                far = failed & (levels > _SHRINK)
                sides = np.array([(shifts[far, k] < 0).any(), (shifts[far, k] > 0).any()])
                travel = centre + np.where(sides, (1 + _SHRINK) / 2, 1.0) * ends
                measures.append(_Measure(levels, partial(_limit_travel, k, sides, travel)))
        return sorted(measures, key=lambda measure: -measure.score(failed))


def _tighten(owners: Array, rows: Rows) -> None:
    rows.shares[owners] *= _SHRINK
    rows.extend(owners)


def _box(coordinate: int, bound: float, name: str, rows: Rows) -> None:
    label = f"the verified range of {name}"
    if label not in rows.labels:
        normal = np.eye(rows.normals.shape[1])[coordinate] / bound
        for side in (1, -1):
            rows.add_limit(side * normal, label)
    owners = rows.labels.index(label) + np.arange(2)
    rows.shares[owners] = bound * rows.normals[owners[0], coordinate]
    _tighten(owners, rows)


def _limit_travel(position: int, sides: Array, ends: Array, rows: Rows) -> None:
    rows.travel[sides, position] = ends[sides]
