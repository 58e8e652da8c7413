"""Names what is wrong with a rig or its plant file, from the data that did not fit."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Array
from ...core.model.curves import INPUT, POSITION
from ...core.model.force import Force
from ...core.model.gp import Kernel
from ...core.model.learned import Transitions
from ...core.safety.system import System
from ..fitting import Fit, condition, unlikeliness
from ..runs import SHORT_SEGMENT, Runs, delayed
from ..training import too_little
from ..unknowns import UNDECLARED_FRICTION, Basis, Belief
from .plausibility import FORCE_MARGIN, SPREAD_MARGIN, envelope

# A drive may be this many times stronger or weaker than any declared plant's.
GAIN_MARGIN = 1.4
# A gain or a lateness is blamed only if it is this many deviations from what is allowed.
_SURELY = 4.0
# A fit with the wrong gain understates the evidence against it, so less is reason to look.
_SUSPECT = 2.0
_SAMPLE, _ROUNDS = 1000, 14
# Lateness beyond the declared jitter matters from this share of a period on.
_NOTABLE = 0.05
_LONGEST_DELAY = 5
# Readings that repeat exactly this often are frozen.
_FROZEN = 0.5
# A joint is examined if it stands still in this share of the segments, over twice this many steps.
_MOSTLY, _HALF_WINDOW = 0.7, 6
# If this share of a typical step's change is left unexplained, the efforts are in doubt.
_UNDRIVEN = 0.03
# The deviation of a constant force, as a share of a typical step's change.
_NO_OFFSET, _ANY_OFFSET = 1e-6, 10.0
# Efforts that mostly span less than this share of their range may hardly leave a dead band.
_SMALL = 0.5
_DEAD_BAND = ". A dead band looks the same at such small efforts: set `unknown_force`"


def _with_gains(prior: Belief, mean: float, deviation: float) -> Belief:
    means, covariance = prior.mean.copy(), prior.covariance.copy()
    means[prior.gains] = mean
    covariance[prior.gains, prior.gains] = deviation**2 * np.eye(prior.system.prior.inputs)
    return replace(prior, mean=means, covariance=covariance)


def _equations_only(system: System, offset: float = _NO_OFFSET) -> Belief:
    """The declared family and a constant force. What may vary is one more constant to find."""
    family, features = system.family, len(system.learning.features)
    ones = np.ones((system.prior.outputs // 2, features))
    kernel = Kernel((offset * envelope(system).change) ** 2 + 1e-30, 1e9 * ones, 0 * ones)
    prior = Belief.declared(system, Basis(kernel, np.zeros((1, features))))
    declared = np.arange(family.physical.stop)
    prior.covariance[declared, declared] = family.radius[declared] ** 2 / 3
    return prior


def _gain_excess(belief: Belief, margin: float) -> Array:
    gains = belief.mean[belief.gains]
    return np.asarray(
        np.maximum(gains - margin, 1 / margin - gains) / belief.deviation[belief.gains]
    )


def _with_free_gains(fit: Fit, prior: Belief) -> Belief:
    return condition(_with_gains(prior, 1.0, 1e3), fit.evidence, fit.dependence)


def drive_is_sound(fit: Fit) -> bool:
    """Whether each input surely acts as on a declared plant, beside whatever force the fit has."""
    system, family = fit.prior.system, fit.prior.system.family
    follows_input = np.ptp(fit.belief.force().mean[family.driven, INPUT], axis=1)
    if (follows_input > FORCE_MARGIN * system.backup.input_range).any():
        return False
    # A gain cannot be told from a mass, so the masses are held.
    own = np.flatnonzero(fit.prior.deviation[family.physical])
    held = fit.prior.given(own, fit.belief.mean[own].clip(family.lower[own], family.upper[own]))
    return bool((_gain_excess(_with_free_gains(fit, held), GAIN_MARGIN) < -_SURELY).all())


def _outer_gains(force: Force, driven: Array) -> Array:
    """The gain that a force gives each input, over the larger half of those that were sent.

    A dead band leaves it at 1. A weak or strong drive that passes for a force does not.
    """
    gains, values = np.ones(len(driven)), force.grid.at_knots(force.mean)[0]
    for k, joint in enumerate(driven):
        knots, curve = force.grid.knots[joint, INPUT], values[joint, INPUT]
        sent = knots[force.visited[joint, INPUT]]
        least, most = sent[np.abs(sent).argsort()[[0, -1]]]
        if most != least:
            rise = np.diff(np.interp([(least + most) / 2, most], knots, curve))[0]
            gains[k] += 2 * rise / (most - least)
    return gains


def suspicious(fit: Fit) -> bool:
    """Whether `drive_fault` may find anything. This costs no pass over the data."""
    free, family = _with_free_gains(fit, fit.prior), fit.prior.system.family
    wrong = (_gain_excess(free, GAIN_MARGIN**0.5) > 0) & (_gain_excess(free, 1.0) > _SUSPECT)
    outer = _outer_gains(fit.belief.force(), family.driven)
    wrong |= (outer > GAIN_MARGIN**0.5) | (outer < GAIN_MARGIN**-0.5)
    unexplained = fit.unexplained > _UNDRIVEN * envelope(fit.prior.system).change
    return bool(wrong.any() or unexplained.any() or family.varies[family.physical].any())


def _frozen(system: System, runs: Runs) -> str:
    data, n = runs.transitions(), system.prior.outputs
    repeats = (data.following == data.point[:, :n]).mean(axis=0)
    frozen = np.flatnonzero(repeats[::2] > _FROZEN)
    if len(frozen):
        name = system.state_names[2 * frozen[0]]
        return f"the readings of {name} look frozen, or its joint is stuck or its drive is off"
    idle = np.flatnonzero((repeats[1::2] > 0.99) & system.noise.direct[1::2])
    if len(idle):
        return (
            f"{system.state_names[2 * idle[0] + 1]} never changes although its joint moves; if the "
            "driver has no velocity, set `reports_velocity: false`"
        )
    return ""


def _bent(system: System, changes: Array) -> Array:
    """The second differences of position that follow from each step's change of velocity."""
    triangle = _HALF_WINDOW - np.abs(np.arange(0.5 - _HALF_WINDOW, _HALF_WINDOW))
    windows = sliding_window_view(changes, len(triangle), axis=0)
    return np.asarray(system.prior.period * windows @ triangle)


def immobile(system: System, runs: Runs, force: Force | None = None) -> str:
    """Says so if a joint mostly stands still, at times where no declared plant could.

    A fit cannot see this, since it learns nothing from a joint that friction may hold. A learned
    `force` excuses it by the part that follows its position, if it has moved at other times.
    """
    sample, family, n = runs.sample(_SAMPLE), system.family, system.prior.outputs
    rows, present = sample.rows()
    points = runs.data.point[rows]
    band = (2 * system.noise.resolution + 2 * _SURELY * system.noise.deviation)[:n:2]
    still = np.ptp(points[..., :n:2], axis=0) <= band
    suspects = still.mean(axis=0) > _MOSTLY
    if not suspects.any() or len(rows) < 2 * _HALF_WINDOW:
        return ""
    radius = (1 + SPREAD_MARGIN) * family.radius
    radius[family.forces] += (
        UNDECLARED_FRICTION * system.backup.input_range * (radius[family.forces] == 0)
    )
    flat = points.reshape(rows.size, -1)
    parameters = np.tile(family.middle, (len(flat), 1))
    if force is not None:
        curves = force.grid.basis(family.force_arguments(flat)).of(force.mean)[0]
        parameters[:, family.unknown] = curves[..., POSITION] * ~still.all(axis=0)
    step = family.dynamics.linearise(flat, parameters)
    change = step.following[:, 1:n:2].reshape(*rows.shape, -1) - points[..., 1:n:2]
    slopes = step.sensitivity[:, 1:n:2].reshape(*change.shape, -1)
    # A constant parameter excuses one constant force, and not its ups and downs.
    steady = slopes - slopes.mean(axis=0) * ~family.varies
    whole, stuck = present[2 * _HALF_WINDOW - 1 :, :, None] & still, np.zeros_like(suspects)
    for moved, slope in ((change, slopes), (change - change.mean(axis=0), steady)):
        excused = _bent(system, np.abs(slope) @ radius)
        # Taking out the mean takes out that of what varies too.
        excused += excused.mean(axis=0) * (slope is steady) / (1 + SPREAD_MARGIN)
        beyond = np.abs(_bent(system, moved)) - excused > _SURELY * band
        stuck |= suspects & (whole & beyond).any(axis=(0, 1))
    if not stuck.any():
        return ""
    name = system.state_names[2 * int(stuck.argmax())]
    return (
        _frozen(system, sample)
        or f"{name} does not move: the drive looks dead, or the joint is stuck"
    )


def _wrong_gain(system: System, sample: Runs, offset: float) -> tuple[int, float, float] | None:
    """The input whose gain is surely beyond the margin, with that gain and its deviation."""
    prior = _with_gains(_equations_only(system, offset), 0.0, 1e4)
    try:
        fit = replace(Fit.begin(prior, sample), varying_noise=1.0, margin=0.0)
        belief = fit.refined(sample, _ROUNDS)[0].belief
    except np.linalg.LinAlgError:
        return None
    excess = np.minimum(2 * _gain_excess(belief, GAIN_MARGIN), _gain_excess(belief, 1.0))
    worst = int(excess.argmax())
    found = worst, belief.mean[belief.gains][worst], belief.deviation[belief.gains][worst]
    return found if excess[worst] > _SURELY else None


def drive_fault(system: System, runs: Runs) -> str:
    """What a fit with a free gain on each input says against the efforts. Empty if nothing."""
    sample = runs.sample(_SAMPLE)
    # A constant force, such as a brake's on a load, can hide a wrong gain but for the changes.
    found = _wrong_gain(system, sample, _NO_OFFSET) or _wrong_gain(system, sample, _ANY_OFFSET)
    if found is None:
        return ""
    if frozen := _frozen(system, sample):
        return frozen
    if delay := undeclared_delay(system, runs, free_gains=True):
        return delay
    worst, gain, deviation = found
    efforts = "the efforts" + (f" of {system.input_names[worst]}" * (system.prior.inputs > 1))
    sent = np.ptp(np.quantile(runs.data.point[:, worst - system.prior.inputs], [0.05, 0.95]))
    is_small = sent < _SMALL * system.backup.input_range[worst] and -_SURELY * deviation < gain < 1
    return f"{efforts} {_gain_in_words(gain, deviation)}" + _DEAD_BAND * bool(is_small)


def _gain_in_words(gain: float, deviation: float) -> str:
    if abs(gain) < _SURELY * deviation:
        return "have no effect: the drive looks dead, or the joint is stuck"
    factor = float(f"{max(abs(gain), 1 / abs(gain)):.2g}")
    size = f"{factor:g} times too {'large' if abs(gain) < 1 else 'small'}"
    if gain > 0:
        return f"look {size}; check their unit"
    also = f", and {size}" if factor > GAIN_MARGIN else ""
    return f"look negated{also}; check the joint's `sign`"


def missing_efforts(system: System, runs: Runs, unexplained: Array) -> str:
    """Says so if an effort is always zero, while its joint moves as no free one would."""
    zero = ~runs.data.point[:, -system.prior.inputs :].any(axis=0)
    driven = (unexplained > _UNDRIVEN * envelope(system).change)[system.family.driven]
    names = ", ".join(np.array(system.input_names)[zero & driven])
    return names and f"the efforts of {names} are all zero, although something drives the plant"


def likely_cause(system: System, runs: Runs) -> str:
    """For a model that is refused anyway."""
    return (
        _frozen(system, runs.sample(_SAMPLE))
        or missing_efforts(system, runs, np.full(system.prior.outputs // 2, np.inf))
        or drive_fault(system, runs)
        or undeclared_delay(system, runs)
        or "check the equations, the ranges, and the joints' signs and offsets"
    )


def may_be_late(fit: Fit) -> bool:
    """Whether `undeclared_delay` may find anything. This costs no pass over the data."""
    unexplained = fit.unexplained > _UNDRIVEN * envelope(fit.prior.system).change / 3
    return bool(unexplained.any()) or seems_late(fit.belief, _SUSPECT)


def seems_late(belief: Belief, deviations: float = _SURELY) -> bool:
    """Whether commands act later on average than the plant file allows."""
    excess = belief.mean[belief.lateness] - belief.system.timing.jitter
    least = max(
        deviations * belief.deviation[belief.lateness], _NOTABLE * belief.system.prior.period
    )
    return bool(excess > least)


def _shifted_fit(prior: Belief, data: Transitions, shift: int) -> tuple[float, Belief]:
    """With commands that act whole periods later: the negative log-likelihood, and the belief."""
    runs = Runs.cut(prior.system, delayed(prior.system, data, shift, _LONGEST_DELAY), SHORT_SEGMENT)
    fit = replace(Fit.begin(prior, runs), varying_noise=1.0)
    fit, steps, _ = fit.refined(runs, _ROUNDS // 2)
    mean = fit.belief.mean.copy()
    mean[prior.lateness] += shift * prior.system.prior.period
    return unlikeliness(steps), replace(fit.belief, mean=mean)


def undeclared_delay(system: System, runs: Runs, free_gains: bool = False) -> str:
    """The delay to declare, if it is longer than the plant file's. Empty otherwise.

    A fit is linear in the lateness, which holds within a period, so whole periods are tried.
    With `free_gains`, it counts only if the efforts look right once it is allowed for.
    """
    prior, data = _equations_only(system), runs.sample(_SAMPLE // 2).transitions()
    prior.covariance[prior.lateness, prior.lateness] = system.prior.period**2 / 4
    prior = _with_gains(prior, 0.0, 1e4) if free_gains else prior
    if too_little(delayed(system, data, 0, _LONGEST_DELAY)):
        return ""
    try:
        fits = [_shifted_fit(prior, data, shift) for shift in range(_LONGEST_DELAY + 1)]
    except np.linalg.LinAlgError:
        return ""
    cost, belief = min(fits, key=lambda fit: fit[0])
    belief = belief if cost < fits[0][0] - _SURELY**2 else fits[0][1]
    if not seems_late(belief) or (free_gains and _gain_excess(belief, GAIN_MARGIN).max() > 0):
        return ""
    # The mean lateness then lies inside the jitter, with most of that left for later commands.
    lateness = belief.mean[belief.lateness]
    delay = system.prior.delay + lateness - system.timing.jitter / 4
    return (
        f"commands act about {round(1e3 * lateness, 1):g} ms later than declared: "
        f"set `timing.delay` to {delay:.2g}"
    )
