"""How a run ends tells what the plant would do in all the time after it."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..safe_set import SafeSet
from .draws import JUMP_STEPS, LATENESS, PUSH_STEPS, Runs, at_rest
from .loop import BackupLoop
from .simulation import Outcomes, simulate

# A plant stands if it ends within this multiple of the set's extent, and slower than this share
# of its speeds. Noise and friction keep it from ever being quite still.
_NEAR, _CALM = 2.0, 0.5
# It has reached a balance if each position is within this share of the set's extent from it.
_THERE = 0.05
# Runs get more time to find another balance, as long as that costs no more than their first try
# did, or than so many typical runs.
_PATIENCE = 256


def _half_widths(safe_set: SafeSet) -> Array:
    return np.asarray(
        np.ptp(safe_set.extent, axis=0)[: safe_set.backup.family.dynamics.outputs] / 2
    )


def is_standing(safe_set: SafeSet, outcomes: Outcomes) -> Array:
    """Which runs did not fall, and end calmly."""
    half, finals = _half_widths(safe_set), outcomes.finals
    centre = safe_set.extent.mean(axis=0)[: len(half)]
    near = np.abs(finals - centre)[:, ::2] <= _NEAR * half[::2]
    calm = np.abs(finals[:, 1::2]) <= _CALM * half[1::2]
    return np.asarray((near & calm).all(axis=1) & (outcomes.peaks.max(axis=1) <= 1))


def left_alone(loop: BackupLoop, safe_set: SafeSet, runs: Runs, outcomes: Outcomes) -> Outcomes:
    """The outcomes, with the ends of runs that jumps keep moving taken after those have stopped."""
    shaken = (runs.habits[:, JUMP_STEPS] > 0) & (runs.swapped != runs.parameters).any(axis=1)
    shaken &= ~is_standing(safe_set, outcomes) & (outcomes.peaks.max(axis=1, initial=0.0) <= 0)
    if not shaken.any():
        return outcomes
    steady = replace(runs[shaken], swapped=runs.parameters[shaken])
    onward = simulate(loop, _from(loop, steady, outcomes.finals[shaken]))
    kept, finals = onward.peaks.max(axis=1, initial=0.0) <= 0, outcomes.finals.copy()
    finals[np.flatnonzero(shaken)[kept]] = onward.finals[kept]
    return outcomes._replace(finals=finals)


def _from(loop: BackupLoop, runs: Runs, finals: Array) -> Runs:
    """The runs, going on from the ends of others."""
    starts, habits = loop.backup.state_at(runs.rests), runs.habits.copy()
    starts[:, : finals.shape[1]], habits[:, PUSH_STEPS] = finals, 0
    return replace(runs, starts=starts, observed=starts, habits=habits)


def _as_it_ends(loop: BackupLoop, runs: Runs, outcomes: Outcomes) -> Array:
    """Each plant's parameters, if its unknown force stayed as it is at rest where the run ends."""
    ends = np.hstack([outcomes.finals, outcomes.mean_inputs])
    ends[:, 1 : outcomes.finals.shape[1] : 2] = 0.0
    return at_rest(loop, runs.parameters, ends)


def liveliness(safe_set: SafeSet, outcomes: Outcomes) -> Array:
    """Each run's highest speed in its last quarter, as a share of the set's."""
    return np.asarray((outcomes.swings / _half_widths(safe_set)[1::2]).max(axis=1))


def final_poles(loop: BackupLoop, safe_set: SafeSet, runs: Runs, outcomes: Outcomes) -> Array:
    """`Runs.poles` at the balance where each run ends. They are infinite if it ends at none.

    Most end at the one nearest to their rest point. With cogging, some linger or stay elsewhere.
    """
    poles, finals = runs.poles.copy(), outcomes.finals
    balances = loop.balances(runs.rests, _as_it_ends(loop, runs, outcomes))
    elsewhere = loop.too_slow(poles) | ~balances.nearest_to(finals)
    if elsewhere.any():
        own = poles[elsewhere]
        found = _poles_further_on(loop, safe_set, runs[elsewhere], finals[elsewhere])
        # If both fail, the nearest balance says more about why.
        poles[elsewhere] = np.where(loop.too_slow(own) & loop.too_slow(found), own, found)
    return poles


def _poles_further_on(loop: BackupLoop, safe_set: SafeSet, runs: Runs, finals: Array) -> Array:
    """Each plant goes on from its end, with no friction to hold it where it does not balance.

    Those that have not reached a stable balance go on again, for twice as long.
    """
    half, poles = _half_widths(safe_set), np.full(len(runs), np.inf)
    plants = runs.parameters.copy()
    plants[:, loop.backup.family.forces] = 0.0
    runs = replace(runs, parameters=plants, swapped=plants)
    going, steps = np.arange(len(runs)), loop.settling_steps
    budget = loop.settling_steps * max(len(runs), _PATIENCE)
    while 0 < len(going) * steps <= budget and steps <= loop.longest_run:
        onward = _from(loop, runs[going], finals).lasting(steps)
        outcomes = simulate(loop, onward)
        kept = outcomes.peaks.max(axis=1, initial=0.0) <= 0
        frozen = _as_it_ends(loop, onward, outcomes)
        points = loop.balances(onward.rests, frozen).found_from(outcomes.finals)
        there = np.abs(points[:, : len(half)] - outcomes.finals)[:, ::2] <= _THERE * half[::2]
        points[~(kept & there.all(axis=1))] = np.nan
        late = onward.habits[:, LATENESS] != 0
        poles[going] = loop.poles_at(onward.rests, points, frozen, late)
        left = kept & loop.too_slow(poles[going])
        going, finals, steps = going[left], outcomes.finals[left], 2 * steps
    return poles
