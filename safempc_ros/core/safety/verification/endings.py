"""How a run ends tells what the plant would do in all the time after it."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..safe_set import SafeSet
from .draws import LATENESS, Runs, without_friction
from .loop import BackupLoop
from .simulation import Outcomes, simulate

# A plant stands if it ends within this multiple of the set's extent, and slower than this share
# of its speeds. Noise, friction and a load that jumps keep it from ever being quite still.
_NEAR, _CALM = 2.0, 0.5
# A last speed depends on the moment at which a run ends. So a margin counts this many times on it.
_MARGIN_ON_CALM = 20
# It has reached a balance if each position is within this share of the set's extent from it.
_THERE = 0.05
# Runs get more time to find another balance, as long as that costs no more than their first try
# did, or than so many typical runs.
_PATIENCE = 256


def _half_widths(safe_set: SafeSet) -> Array:
    return np.asarray(
        np.ptp(safe_set.extent, axis=0)[: safe_set.backup.family.dynamics.outputs] / 2
    )


def is_standing(safe_set: SafeSet, outcomes: Outcomes, margin: float = 0.0) -> Array:
    """Which runs did not fall, and end calmly."""
    half, finals = _half_widths(safe_set), outcomes.finals
    centre = safe_set.extent.mean(axis=0)[: len(half)]
    near = np.abs(finals - centre)[:, ::2] <= _NEAR * half[::2]
    calm = np.abs(finals[:, 1::2]) <= _CALM * (1 - _MARGIN_ON_CALM * margin) * half[1::2]
    return np.asarray((near & calm).all(axis=1) & (outcomes.peaks.max(axis=1) <= 1))


def liveliness(safe_set: SafeSet, outcomes: Outcomes) -> Array:
    """Each run's highest speed in its last quarter, as a share of the set's."""
    return np.asarray((outcomes.swings / _half_widths(safe_set)[1::2]).max(axis=1))


def final_poles(loop: BackupLoop, safe_set: SafeSet, runs: Runs, finals: Array) -> Array:
    """`Runs.poles` at the balance where each run ends. They are infinite if it ends at none.

    Most end at the one nearest to their rest point. With cogging, some linger or stay elsewhere.
    """
    poles = runs.poles.copy()
    balances = loop.balances(runs.rests, without_friction(loop, runs.parameters))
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
    plants = without_friction(loop, runs.parameters)
    runs = replace(runs, parameters=plants, swapped=plants)
    going, steps = np.arange(len(runs)), loop.settling_steps
    budget = loop.settling_steps * max(len(runs), _PATIENCE)
    while 0 < len(going) * steps <= budget and steps <= loop.longest_run:
        starts = loop.backup.state_at(runs.rests[going])
        starts[:, : len(half)] = finals
        onward = replace(runs[going], starts=starts, observed=starts).lasting(steps)
        outcomes = simulate(loop, onward)
        kept = outcomes.peaks.max(axis=1, initial=0.0) <= 0
        points = loop.balances(onward.rests, onward.parameters).found_from(outcomes.finals)
        there = np.abs(points[:, : len(half)] - outcomes.finals)[:, ::2] <= _THERE * half[::2]
        points[~(kept & there.all(axis=1))] = np.nan
        late = onward.habits[:, LATENESS] != 0
        poles[going] = loop.poles_at(onward.rests, points, onward.parameters, late)
        left = kept & loop.too_slow(poles[going])
        going, finals, steps = going[left], outcomes.finals[left], 2 * steps
    return poles
