"""Horizons and input penalties for those who leave them out, from the linearised plant."""

import contextlib

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ...errors import InputError
from ..arrays import Array
from ..riccati import solve_riccati
from ..safety.backup import Backup
from ..safety.sensors import Noise
from ..safety.system import OPEN_LOOP_GROWTH

# The safety horizon is this share of the backup policy's slowest time constant, or less if an error
# would grow too much in it. It stays within these steps, steps times states, and seconds.
_SAFETY_SHARE, _SAFETY_STEPS, _STATE_STEPS, _SAFETY_SECONDS = 0.6, (4, 24), 100, 0.4
# The performance horizon is this multiple of it, at least these steps, and beyond them at most
# these seconds.
_PERFORMANCE_SHARE, _PERFORMANCE_STEPS, _PERFORMANCE_SECONDS = 2.5, 15, 1.5
_MOST_STEPS = 200
# The mean change of input per step that noise may cause, as a share of its range.
CHATTER = 0.005
# The penalty on an input, as a share of that on its change.
_LEVEL = 0.02
# The planner's own loop must stay stable if inputs act this much more strongly than it thinks.
_GAIN_MARGIN = 1.5
# The estimator is taken to follow a force of this share of each input's range.
_UNKNOWN_FORCE = 0.01
# The penalties that are tried, as shares of the largest state weight.
_PENALTIES = np.logspace(-5, 2, 22)


def horizons(backup: Backup, jacobian: Array) -> tuple[int, int]:
    """Steps of the safety and the performance horizon."""
    size, period = len(jacobian), backup.family.dynamics.period
    growth, decay = (
        np.log(max(np.abs(np.linalg.eigvals(each)).max(), 0.1))
        for each in (jacobian[:, :size], jacobian @ np.vstack([np.eye(size), backup.gain]))
    )
    safety = min(_SAFETY_SHARE / -decay, np.log(OPEN_LOOP_GROWTH) / max(growth, 1e-9))
    ahead = min(_PERFORMANCE_SHARE / -decay, _PERFORMANCE_SECONDS / period, _MOST_STEPS)
    # Each step costs time, and more of it with many states.
    most = min(_SAFETY_STEPS[1], _STATE_STEPS // size, _SAFETY_SECONDS / period)
    return int(max(min(safety, most), _SAFETY_STEPS[0])), max(int(ahead), _PERFORMANCE_STEPS)


def regulator(
    jacobian: Array, weights: Array, input_weights: Array, change_weights: Array
) -> tuple[Array, Array]:
    """LQR on (s, last input), with the change of input as its input: the gain and the value."""
    size, m = len(jacobian), len(input_weights)
    a, b = (
        np.vstack([jacobian, np.eye(m, size + m, size)]),
        np.vstack([jacobian[:, size:], np.eye(m)]),
    )
    q = np.diag(np.concatenate([np.pad(weights, (0, size - len(weights))), input_weights]))
    unit, r = q.max(), np.diag(change_weights)
    value = solve_riccati(a, b, q / unit, r / unit) * unit
    return -np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a), value


def _filter(backup: Backup, noise: Noise, jacobian: Array) -> tuple[Array, Array]:
    """A Kalman filter's gain on s, and the covariance of the readings' errors."""
    family, m = backup.family, len(backup.gain)
    c = family.dynamics.continuous
    forces = family.friction[:, 1] + _UNKNOWN_FORCE * backup.input_range
    effect, select = jacobian[:c, c:].reshape(c, -1, m).sum(axis=1) * forces, np.eye(c)[noise.seen]
    process = effect @ effect.T
    process += np.diag(1e-4 * process.diagonal() + 1e-12 * process.max())
    sensors = np.diag(noise.variance[noise.reported] + 1e-6 * process.diagonal()[noise.seen])
    unit = process.max()
    spread = solve_riccati(jacobian[:c, :c].T, select.T, process / unit, sensors / unit) * unit
    gain = np.linalg.solve(select @ spread @ select.T + sensors, select @ spread).T
    return np.pad(gain, ((0, len(jacobian) - c), (0, 0))), sensors


def input_penalties(
    backup: Backup, noise: Noise, jacobian: Array, weights: Array
) -> tuple[Array, Array]:
    """The least weights on the input and its change under which noise causes little chatter."""
    scale, c, size = backup.input_range**-2.0, backup.family.dynamics.continuous, len(jacobian)
    if not weights.any():
        return 0 * scale, 0 * scale
    try:
        (kalman, sensors), total = _filter(backup, noise, jacobian), size + len(scale)
    except np.linalg.LinAlgError:
        raise InputError(
            "task.input_weights: there is no default, since no filter can follow this plant from "
            "its readings; set it, and task.input_change_weights"
        ) from None
    # The sensors' noise drives the filter's error, and both drive its estimate of (s, last input).
    corrected = kalman @ jacobian[noise.seen, :size]
    drive = np.vstack([np.pad(kalman, ((0, len(scale)), (0, 0))), -kalman])
    whole = np.zeros((total + size, total + size))
    whole[:size, total:], whole[total:, total:] = corrected, jacobian[:, :size] - corrected
    stronger = jacobian.copy()
    stronger[:c, c:] *= _GAIN_MARGIN
    penalties, (chatter, radius) = weights.max() * _PENALTIES, np.full((2, len(_PENALTIES)), np.inf)
    for k, penalty in enumerate(penalties):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            gain = regulator(
                jacobian, weights + 1e-6 * weights.max(), _LEVEL * penalty * scale, penalty * scale
            )[0]
            inputs = np.eye(len(scale), total, size) + gain
            loops = [
                np.vstack([each @ np.vstack([np.eye(size, total), inputs]), inputs])
                for each in (jacobian, stronger)
            ]
            whole[:total, :total] = loops[0]
            moving = solve_discrete_lyapunov(whole, drive @ sensors @ drive.T, "bilinear")
            spread = gain @ moving[:total, :total] @ gain.T
            chatter[k] = np.sqrt(2 / np.pi * np.abs(spread.diagonal()) * scale).max()
            radius[k] = np.abs(np.linalg.eigvals(loops[1])).max()
    # A noisy or slowly sampled unstable plant can have neither, whatever the penalty.
    quiet = chatter <= max(CHATTER, 1.3 * chatter.min())
    robust = quiet & (radius < 1) & (penalties <= weights.max())
    penalty = penalties[int(np.argmax(robust if robust.any() else quiet))]
    return _LEVEL * penalty * scale, penalty * scale
