"""The paper's learner: an exact process per state, judged on transitions that it has not seen."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model.gp import Kernel, Posterior
from ..core.model.information import select_by_variance
from ..core.model.learned import Model, Transitions
from ..core.safety.bounds import confidence_scale
from ..core.safety.system import System
from .alarms import since_alarm
from .hyperparameters import fit_hyperparameters
from .verdict import Verdict

LEAST_TRANSITIONS = 20
HELD_OUT_SHARE = 0.2
# The share of held-out errors, per output, that the widened interval must cover.
COVERAGE = 0.995
# Beyond this, a fit takes the newest half and a random half, so its time stays bounded.
MOST_TRANSITIONS = 4000
_MOST_FITTED = 400


def regression_data(system: System, transitions: Transitions) -> tuple[Array, Array]:
    """Features, and the prior's error had each command been on time."""
    prior = system.prior
    targets = transitions.following - prior.predict(transitions.point)
    per_second = prior.to_lateness @ prior.input_effect(prior(system.origin)[1])
    targets += transitions.slip @ per_second[: prior.outputs].T
    return system.features(transitions.point), targets


def too_little(data: Transitions) -> Verdict | None:
    """The refusal, if there are too few transitions to learn from."""
    reason = (
        f"too little data: {len(data)} usable transitions, {LEAST_TRANSITIONS} needed. Let it run "
        "for longer, under the backup policy if need be. Steps that no declared plant explains "
        "count only once they have gone on for 2 s"
    )
    return Verdict.refusal(reason) if len(data) < LEAST_TRANSITIONS else None


def relevant(system: System, transitions: Transitions, rng: np.random.Generator) -> Transitions:
    """A bounded sample of the transitions since the last alarm."""
    transitions = since_alarm(system, transitions)
    half, count = MOST_TRANSITIONS // 2, len(transitions)
    if count <= MOST_TRANSITIONS:
        return transitions
    return transitions[
        np.r_[np.sort(rng.choice(count - half, half, replace=False)), count - half : count]
    ]


def _posterior(
    system: System, kernel: Kernel, noise: Array, points: Array, targets: Array
) -> Posterior:
    if len(points) > system.learning.max_points:
        chosen = select_by_variance(kernel, noise, points, system.learning.max_points)[0]
        points, targets = points[chosen], targets[chosen]
    return Posterior(kernel, noise, points, targets)


def _standard_errors(model: Model, points: Array, targets: Array) -> Array:
    """Prediction errors in units of the model's stated deviation, noise included."""
    mean, variance = model.posterior.predict(points)
    return np.asarray(
        np.abs(targets - mean) / (model.scale * np.sqrt(variance + model.posterior.noise**2))
    )


def train(
    system: System,
    transitions: Transitions,
    previous: Model,
    held_out: Transitions | None = None,
    inherited: Posterior | None = None,
) -> Verdict:
    """Learn a model that follows `previous`. By default a random fifth is held out.

    The samples of `inherited` count as training data too, until an alarm outdates them.
    """
    rng = np.random.default_rng(len(transitions))
    data = relevant(system, transitions, rng)
    if refusal := too_little(data):
        return refusal
    if held_out is None:
        unseen = rng.permutation(len(data)) < HELD_OUT_SHARE * len(data)
        data, held_out = data[~unseen], data[unseen]
    points, targets = regression_data(system, data)
    if inherited is not None and not transitions.alarm.any():
        points, targets = (
            np.vstack([inherited.points, points]),
            np.vstack([inherited.targets, targets]),
        )
    learning, floor = system.learning, system.noise_floor
    try:
        fitted = select_by_variance(
            learning.kernel, floor, points, min(learning.max_points, _MOST_FITTED)
        )[0]
        kernel, noise = fit_hyperparameters(learning.kernel, floor, points[fitted], targets[fitted])
        posterior = _posterior(system, kernel, noise, points, targets)
    except (np.linalg.LinAlgError, ValueError) as error:
        return Verdict.refusal(f"the fit failed: {error}")

    version = previous.version + 1
    model = Model(
        posterior, np.ones(len(floor)), np.zeros(len(floor)), system.fingerprint, version, version
    )
    held_out = held_out[:: len(held_out) // MOST_TRANSITIONS + 1]
    return calibrate(system, model, *regression_data(system, held_out))


def calibrate(
    system: System, model: Model, points: Array, targets: Array, headroom: float = 1.0
) -> Verdict:
    """Widen a model until it covers data that it was not fitted to, with `headroom` to spare."""
    errors = _standard_errors(model, points, targets) / confidence_scale(system, model)
    factor = np.maximum(headroom * np.quantile(errors, COVERAGE, axis=0, method="higher"), 1.0)
    scale, limit = model.scale * factor, system.learning.max_widening
    if not (scale <= limit).all():
        worst = int(np.argmax(scale))
        return Verdict.refusal(
            f"cannot be calibrated: {system.state_names[worst]} needs {scale[worst]:.1f} times its "
            f"interval to cover held-out data, and the limit is {limit:g}",
        )
    coverage = float((errors <= factor).all(axis=1).mean())
    disturbance = np.sqrt(
        np.maximum((scale * model.posterior.noise) ** 2 - system.noise_floor**2, 0.0)
    )
    return Verdict(
        replace(model, scale=scale, disturbance=disturbance, coverage=coverage),
        (
            f"{len(model.posterior.points)} points, widened {scale.max():.2f} times, covers "
            f"{coverage:.1%} of {len(errors)} held-out transitions",
        ),
    )


def update(system: System, model: Model, new: Transitions) -> Verdict:
    """Condition on more transitions, with the hyperparameters and the calibration unchanged.

    The new data tests the model first. If it fails, only a full `train` may take the data in.
    """
    points, targets = regression_data(system, new)
    errors = _standard_errors(model, points, targets) / confidence_scale(system, model)
    if not (errors <= system.learning.max_widening).all():
        return Verdict.refusal("online update skipped: the new transitions contradict the model")
    old = model.posterior
    try:
        posterior = _posterior(
            system,
            old.kernel,
            old.noise,
            np.vstack([old.points, points]),
            np.vstack([old.targets, targets]),
        )
    except np.linalg.LinAlgError as error:
        return Verdict.refusal(f"online update failed: {error}")
    return Verdict(
        replace(model, posterior=posterior, version=model.version + 1), ("online update",)
    )
