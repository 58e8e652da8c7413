"""Learns from recordings, and judges the result on the end of each, which it has not seen."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.model.gp import Posterior
from ..core.model.learned import Model, Transitions
from ..core.safety.bounds import confidence_scale
from ..core.safety.system import System
from .training import MOST_TRANSITIONS, calibrate, regression_data, standard_errors, train

TEST_SHARE = 0.3
LEAST_COVERAGE = 0.98
# A model must cut the prior's error to this share in some state to have learned anything.
_USEFUL = 0.95
# Neighbouring transitions are alike, so they are held out in blocks: two in every five.
_BLOCK = 5
# Where the training part is split to see how much of the mean carries over to later data.
_LATE = 0.8
# The largest error of a short recording understates the tails of the next one.
_HEADROOM = 1.25


@dataclass(frozen=True, eq=False)
class Assessment:
    """Root mean square errors per state and the interval's coverage, on unseen transitions."""

    model: Model | None
    verdict: str
    tested: int = 0
    prior_error: Array | None = None
    model_error: Array | None = None
    coverage: float = float("nan")


def _rms(errors: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def _trusted_share(system: System, early: Transitions, late: Transitions) -> Array:
    """Per output, the share of a mean fitted to early data that later data bears out.

    A fit can follow one part of a recording well, and still be worse than the prior on the next.
    """
    trial = train(system, early, system.initial_model()).model
    if trial is None or not len(late):
        return np.ones(system.prior.outputs)
    points, targets = regression_data(system, late[-MOST_TRANSITIONS:])
    mean = trial.posterior.predict(points)[0]
    energy = (mean**2).sum(axis=0) + 1e-300
    share = (mean * targets).sum(axis=0) / energy
    share -= 2 * _rms(targets - share * mean) / np.sqrt(energy)
    return np.where(_rms(targets - mean) < 0.7 * _rms(targets), 1.0, np.clip(share, 0, 1))


def _tempered(model: Model, share: Array) -> Model:
    """Scale the mean down. What it no longer explains counts as noise."""
    old = model.posterior
    noise = np.hypot(old.noise, (1 - share) * _rms(old.predict(old.points)[0]))
    posterior = Posterior(old.kernel, noise, old.points, share * old.targets)
    return replace(model, posterior=posterior, scale=np.ones_like(model.scale))


def learn_offline(
    system: System, recordings: list[Transitions], tests: list[Transitions] | None = None
) -> Assessment:
    """The model is None if it cannot be trusted. With `tests`, it is judged on those."""
    cuts = [round((1 if tests else 1 - TEST_SHARE) * len(recording)) for recording in recordings]
    seen = Transitions.join(
        [recording[:cut] for recording, cut in zip(recordings, cuts, strict=True)]
    )
    unseen = Transitions.join(
        tests or [recording[cut:] for recording, cut in zip(recordings, cuts, strict=True)]
    )
    late = np.concatenate([np.arange(cut) >= _LATE * cut for cut in cuts])
    held = np.isin(np.arange(len(seen)) // _BLOCK % 5, (1, 4))
    verdict = train(system, seen[~held], system.initial_model(), seen[held])
    if verdict.model is not None:
        tempered = _tempered(verdict.model, _trusted_share(system, seen[~late], seen[late]))
        calibration = seen[held][:: held.sum() // MOST_TRANSITIONS + 1]
        verdict = calibrate(system, tempered, *regression_data(system, calibration), _HEADROOM)
    if verdict.model is None or not len(unseen):
        return Assessment(None, verdict.reason)
    model, unseen = verdict.model, unseen[:: len(unseen) // (5 * MOST_TRANSITIONS) + 1]
    points, targets = regression_data(system, unseen)
    prior_error, model_error = _rms(targets), _rms(targets - model.posterior.predict(points)[0])
    coverage = float(
        (standard_errors(model, points, targets) <= confidence_scale(system, model))
        .all(axis=1)
        .mean()
    )
    figures, ratio = (
        (len(unseen), prior_error, model_error, coverage),
        model_error / np.maximum(prior_error, 1e-300),
    )
    if ratio.min() > _USEFUL:
        reason = (
            "the data teaches nothing: the model predicts no better than the prior, and only "
            "says how wrong that is"
        )
    else:
        reason = (
            f"the model cuts the error in {system.state_names[int(ratio.argmin())]} to "
            f"{ratio.min():.0%} of the prior's"
        )
    if coverage >= LEAST_COVERAGE:
        return Assessment(replace(model, coverage=coverage), reason, *figures)
    widened = calibrate(system, model, points, targets)
    if widened.model is None:
        return Assessment(None, widened.reason, *figures)
    more = (widened.model.scale / model.scale).max()
    reason += (
        f". Its interval was too narrow, so it was widened a further {more:.2f} times, which no "
        "unseen data confirms"
    )
    return Assessment(widened.model, reason, *figures)
