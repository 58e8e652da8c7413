"""Estimates what a plant file must declare about a rig's sensors, drives and timing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...learning.forces.fit import ADVISED
from .declared import Declared
from .log import Log
from .motion import Motion
from .stretches import FEWEST_ROWS

#: Standard errors from an estimate to the end of its interval.
SURE = 3.0
# Breakaway takes more than sliding does, and a recording in motion does not show how much.
_BREAKAWAY = 1.5
# Friction and lag vary with load and temperature by about this share.
_MARGIN = 0.2
# A flaw is there if allowing for it raises the log likelihood by this much.
_EVIDENCE = 10.0
_FEWEST_LEVELS = 10
# In periods.
_LEAST_JITTER = 0.02
# Friction is determined if it is known to this share of its input's range.
_FINE = 0.01
# The equations do not fit if they lack this share of a joint's largest force.
_MISFIT = 0.02
_STRAINED = (
    "no plant near the declared ranges moves like this, so do not trust the friction "
    "or the timing. Check the inputs' units and the joints' signs"
)


class Flaw(NamedTuple):
    """What to declare, or None if the recording does not say. `remark` has the evidence."""

    value: float | bool | list[float] | None
    remark: str = ""


@dataclass(frozen=True)
class Flaws:
    """By their keys in a plant file: per joint, per state, and under `timing`."""

    joints: dict[str, dict[str, Flaw]]
    noise: dict[str, Flaw]
    timing: dict[str, Flaw]
    notes: list[str]


def _resolution(readings: Array) -> Flaw:
    """An encoder's readings lie on a grid, whatever its offset."""
    levels = np.unique(readings[np.isfinite(readings)])
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-9 * np.abs(levels).max(initial=0)]
    if len(gaps) < _FEWEST_LEVELS:
        return Flaw(None, "the joint hardly moves")
    # Not the least gap, since wrapping can shift a part of the grid.
    least = np.percentile(gaps, 3, method="lower")
    step = np.median(gaps[(gaps >= least) & (gaps < 1.5 * least)])
    counts = np.round(gaps / step)
    on_grid = (np.abs(gaps / step - counts) < 0.15) & (counts > 0)
    if on_grid.mean() < 0.95:
        return Flaw(0.0, "no steps show")
    return Flaw(float(gaps[on_grid].sum() / counts[on_grid].sum()))


def _reports_velocity(logs: list[Log], joint: int) -> Flaw:
    velocities = np.concatenate([log.velocities[:, joint] for log in logs])
    if np.isfinite(velocities).mean() < 0.5:
        return Flaw(False, "none was recorded")
    if np.nanmax(velocities) == np.nanmin(velocities):
        moves = any(np.nanstd(log.positions[:, joint]) > 0 for log in logs)
        return Flaw(False, "it never changes") if moves else Flaw(None, "the joint never moves")
    return Flaw(True)


def _position_noise(total: float, error: float, step: float) -> Flaw:
    """The steps are declared by themselves, so their share of the variance is taken off."""
    if not SURE * error < total / 2:
        return Flaw(None, "it is too small to show beside the motion")
    remark = f"{total:.2g} ± {error:.1g}" + (" with the encoder's steps" if step else "")
    return Flaw(float(np.sqrt(max(total**2 - step**2 / 12, 0))), remark)


def _velocity_noise(missed: Array) -> Flaw:
    """Noise enters two neighbouring changes with opposite signs. A model's error does not."""
    products = missed[:-2] * (missed[2:] - missed[1:-1])
    products = products[np.isfinite(products)]
    if len(products) < FEWEST_ROWS:
        return Flaw(None, "too few readings have one")
    variance, error = products.mean(), products.std() / np.sqrt(len(products))
    if variance <= SURE * error:
        return Flaw(None, "it is too small to show beside the motion")
    return Flaw(float(variance**0.5), f"± {error / variance**0.5 / 2:.1g}")


def _friction(motion: Motion, k: int, span: float) -> Flaw:
    value, error = (part[k] for part in motion["friction"])
    directions = motion.directions[~motion.unsure[:, k] & ~motion.data.void, k]
    if min((directions > 0).sum(), (directions < 0).sum()) < FEWEST_ROWS / 2:
        return Flaw(None, "the joint must slide both ways")
    remark = f"{value:.3g} ± {error:.1g} in sliding"
    if value < -max(SURE * error, _FINE * span):
        return Flaw(None, f"{remark}, so the equations or the input's unit are wrong")
    if value < SURE * error and SURE * error > _FINE * span:
        return Flaw(None, f"{remark}; record slower and faster motions")
    if value + SURE * error < _FINE * span / 10:
        return Flaw([0.0, 0.0], "none shows")
    lowest, highest = (1 - _MARGIN) * value - SURE * error, max(value, 0) + SURE * error
    return Flaw(
        [max(lowest, 0.0), _BREAKAWAY * highest], f"{remark}, and half as much again to break away"
    )


def _lag(motion: Motion, k: int, evident: bool) -> Flaw:
    value, error = (part[k] for part in motion["lag"])
    if not evident or value <= SURE * error:
        return Flaw(None, "none shows, and a short one counts as delay")
    spread = max(SURE * error, _MARGIN * value)
    return Flaw([value - spread, value + spread], f"{value:.3g} ± {error:.1g} s")


def _recorded_jitter(logs: list[Log], period: float) -> float | None:
    """How irregularly commands were sent, if that was once a period."""
    found = [np.zeros(0)]
    for held in (log.inputs for log in logs if log.commanded):
        if abs(held.usual / period - 1) < 0.2:
            # An interval that is far off is a pause or a stop command, and spoils its neighbours.
            off = np.abs(np.diff(held.times) - held.usual)
            steady = off < period / 2
            found.append(off[1:-1][steady[:-2] & steady[1:-1] & steady[2:]])
    off = np.concatenate(found)
    return float(np.percentile(off, 99.9)) if len(off) >= FEWEST_ROWS else None


def _hidden_jitter(motion: Motion, period: float) -> tuple[float, float]:
    """Jitter after the recorder shows only in its effect: its likeliest range, and its largest."""
    ranges = period * np.append(0, np.geomspace(_LEAST_JITTER, 1, 18))
    costs = motion.scatter(ranges / 12**0.5)  # The deviation of an even spread.
    beyond = np.flatnonzero(costs < costs.min() + SURE**2 / 2)[-1] + 1
    evident = costs[0] - costs.min() > _EVIDENCE
    return float(evident * ranges[costs.argmin()]), float(ranges[min(beyond, len(ranges) - 1)])


def _timing(motion: Motion, logs: list[Log], period: float) -> dict[str, Flaw]:
    if not motion.data.commanded:
        unknown = Flaw(None, "that takes the commands, not the measured efforts")
        return {"delay": unknown, "jitter": unknown}
    (mean,), (error,) = motion["delay"]
    if not SURE * error < period / 2:
        unknown = Flaw(None, "the commands must change more, and more abruptly")
        return {"delay": unknown, "jitter": unknown}
    if mean < -max(SURE * error, period / 10):
        unknown = Flaw(None, f"the motion is {-1e3 * mean:.3g} ms ahead, so the clocks differ")
        return {"delay": unknown, "jitter": unknown}
    hidden, most = _hidden_jitter(motion, period)
    sent = _recorded_jitter(logs, period)
    remarks = [] if sent is None else [f"sending varies by {1e3 * sent:.2f} ms"]
    if hidden:
        remarks.append(f"the time until a command acts varies by about {1e3 * hidden:.2g} ms")
    else:
        remarks.append(f"under {1e3 * most:.2g} ms more would not show")
    jitter = (sent or 0.0) + (most if hidden else 0.0)
    return {
        "delay": Flaw(
            max(round(mean - hidden / 2, 4), 0.0),
            f"{1e3 * mean:.3g} ± {1e3 * error:.1g} ms on average",
        ),
        "jitter": Flaw(
            jitter if jitter > _LEAST_JITTER * period / 10 else None, ", and ".join(remarks)
        ),
    }


def identify(declared: Declared, logs: list[Log]) -> Flaws:
    """The logs should show each joint moving both ways, under commands that change abruptly."""
    joints, motion = declared.joints, Motion(declared, logs)
    if not motion.data.usable:
        raise InputError(f"fewer than {FEWEST_ROWS} readings follow each other with a known input")
    if not np.isfinite(motion.misfit):
        raise InputError("the equations cannot be fitted to this recording; check its units")
    # A spring that the equations lack would pass for a lag, or for a motion ahead of its command.
    with_forces = Motion(declared, logs, forces=True)
    sizes, doubts = with_forces.lacking
    misfits = sizes > np.maximum(SURE * doubts, _MISFIT * motion.scales)
    misfits &= motion.misfit - with_forces.misfit > 3 * _EVIDENCE
    if misfits.any() and not with_forces.strained:
        motion = with_forces
    lagging = bool(declared.lags.any())
    if motion.data.commanded:
        with_lags = Motion(declared, logs, lags=True, forces=motion is with_forces)
        lags, errors = with_lags["lag"]
        longest = (lags * (lags > SURE * errors)).max()
        better = longest > 0 and motion.misfit - with_lags.misfit > _EVIDENCE
        # On average, jitter rounds a step off as a lag of a third of its range does.
        if better and longest > _hidden_jitter(with_lags, declared.period)[0] / 2:
            motion, lagging = with_lags, True
    found, noise, missed = {}, {}, motion.velocity_residuals()
    totals, errors = motion.position_noise()
    for k, name in enumerate(joints.names):
        resolution = _resolution(np.concatenate([log.readings[k] for log in logs]))
        found[name] = {"resolution": resolution, "reports_velocity": _reports_velocity(logs, k)}
        step = resolution.value if isinstance(resolution.value, float) else 0.0
        position, velocity = declared.states[2 * k : 2 * k + 2]
        noise[position] = _position_noise(totals[k], errors[k], step)
        absent = found[name]["reports_velocity"].value is False
        noise[velocity] = Flaw(0.0, "not read") if absent else _velocity_noise(missed[:, k])
    for k, joint in enumerate(joints.driven):
        found[joints.names[joint]]["dry_friction"] = _friction(motion, k, declared.spans[k])
        found[joints.names[joint]]["lag"] = _lag(motion, k, lagging and motion.data.commanded)
    notes = [_STRAINED] * motion.strained
    for k in np.flatnonzero(misfits & (motion.lacking.value > 0)).tolist():
        size, kind = motion.lacking.value[k], "force" if k in joints.driven else "acceleration"
        found[joints.names[k]][f"unknown_{kind}"] = Flaw(ADVISED * size, f"{size:.2g} is left")
        notes.append(
            f"the equations do not fit: the {kind} on {joints.names[k]} is off by up to "
            f"{size:.2g}, in a way that follows its position"
        )
    return Flaws(found, noise, _timing(motion, logs, declared.period), notes)
