"""Learns from recordings, and judges the result on the end of each, which it has not seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import TINY, Array
from ..core.model.gp import Posterior
from ..core.model.learned import Model, Transitions
from ..core.safety.bounds import confidence_scale
from ..core.safety.system import System
from . import physical
from .alarms import since_alarm
from .deployment.choice import SET_FOUND, deployed
from .estimates import Estimate, estimates
from .forces.words import FORCE_FOUND
from .learner import judged
from .prediction import WIDENINGS, one_step_errors, prediction_errors, widened
from .runs import Runs
from .training import MOST_TRANSITIONS, calibrate, regression_data, train
from .verdict import Verdict

TEST_SHARE = 0.3
LEAST_COVERAGE = 0.98
# A model must cut the prior's error to this share in some state to have learned anything.
_USEFUL = 0.95
# One that cuts it to this share is believed in full.
_CONVINCING = 0.7
# Neighbouring transitions are alike, so they are held out in blocks: two in every five.
_BLOCK = 5
# Where the training part is split to see how much of the mean carries over to later data.
_LATE = 0.8
# The largest error of a short recording understates the tails of the next one.
_HEADROOM = 1.25
_MOST_TESTED = 20_000


@dataclass(frozen=True, eq=False)
class Assessment:
    """Root mean square errors per state and the interval's coverage, on unseen transitions.

    The error of a state that no sensor reports is NaN.
    """

    model: Model | None
    verdict: str
    tested: int = 0
    prior_error: Array | None = None
    model_error: Array | None = None
    coverage: float = float("nan")
    parameters: tuple[Estimate, ...] = ()
    warnings: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()


def _refused(verdict: Verdict, *figures: Any) -> Assessment:
    return replace(Assessment(None, verdict.findings[0], *figures), warnings=verdict.warnings)


def _rms(errors: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def _early_and_late(recordings: list[Transitions]) -> tuple[Transitions, Transitions]:
    seen = Transitions.join(recordings)
    late = np.concatenate([np.arange(len(each)) >= _LATE * len(each) for each in recordings])
    return seen[~late], seen[late]


def _borne_out(mean: Array, targets: Array) -> Array:
    """Per output, the share of a mean fitted to early data that later targets bear out.

    A fit can follow one part of a recording well, and still be worse than the prior on the next.
    """
    energy = (mean**2).sum(axis=0) + 1e-300
    share = (mean * targets).sum(axis=0) / energy
    share -= 2 * _rms(targets - share * mean) / np.sqrt(energy)
    return np.where(_rms(targets - mean) < _CONVINCING * _rms(targets), 1.0, np.clip(share, 0, 1))


def _trusted_share(system: System, early: Transitions, late: Transitions) -> Array:
    """`_borne_out` for the paper's learner."""
    trial = train(system, early, system.initial_model()).model
    if trial is None or not len(late):
        return np.ones(system.prior.outputs)
    points, targets = regression_data(system, late[-MOST_TRANSITIONS:])
    return _borne_out(trial.posterior.predict(points)[0], targets)


def _trusted_physics(system: System, early: Transitions, late: Transitions) -> float:
    """The same for the default learner, on the speed where it does best."""
    trial = physical.train(system, early, system.initial_model())[0].model
    if trial is None or not len(late):
        return 1.0
    sample = Runs.cut(system, late).sample(physical.SAMPLE).transitions()
    prior, learned = (each[:, 1::2] for each in one_step_errors(system, trial, sample))
    return float(_borne_out(prior - learned, prior).max())


def _tempered(model: Model, share: Array) -> Model:
    """Scale the mean down. What it no longer explains counts as noise."""
    old = model.posterior
    noise = np.hypot(old.noise, (1 - share) * _rms(old.predict(old.points)[0]))
    posterior = Posterior(old.kernel, noise, old.points, share * old.targets)
    return replace(model, posterior=posterior, scale=np.ones_like(model.scale))


def _paper_model(system: System, recordings: list[Transitions]) -> Verdict:
    seen = Transitions.join(recordings)
    held = np.isin(np.arange(len(seen)) // _BLOCK % 5, (1, 4))
    verdict = train(system, seen[~held], system.initial_model(), seen[held])
    if verdict.model is not None:
        tempered = _tempered(verdict.model, _trusted_share(system, *_early_and_late(recordings)))
        calibration = seen[held][:: held.sum() // MOST_TRANSITIONS + 1]
        verdict = calibrate(system, tempered, *regression_data(system, calibration), _HEADROOM)
    return judged(system, verdict, seen)


def _cautious(system: System, model: Model, recent: Transitions) -> Model:
    """Nearer the plant file's values, if what was learned is small beside what was not.

    Such a change gains the controller nothing, and on another day it may be a loss.
    """
    assert model.physics is not None
    seen = Runs.cut(system, recent).sample(physical.SAMPLE).transitions()
    prior, learned = (each[:, 1::2] for each in one_step_errors(system, model, seen))
    left = np.minimum(_rms(learned), model.disturbance[1::2])
    ratio = np.nan_to_num(left / (np.hypot(left, _rms(prior - learned)) + TINY)).min()
    if ratio <= _CONVINCING:
        return model
    share, old = max((_USEFUL - ratio) / (_USEFUL - _CONVINCING), 0.0), model.posterior
    if share > 0:
        share = min(share, _trusted_physics(system, *_early_and_late([recent])))
    back = (1 - share) * (system.family.values - model.physics.mean)
    back *= model.physics.covariance.diagonal() > 0
    # With these factors, the new interval holds the old one.
    beta = confidence_scale(system, model).max()
    covariance = 1.5 * model.physics.covariance + 3 * np.outer(back, back) / beta**2
    summary, force = (share * old.weights, old.whitener), model.force
    if force is not None:
        # The coupling already allows for the part that goes with the parameters' way back.
        lost = (1 - share) * force.mean + force.coupling @ back
        doubt = 3 * lost[..., None] * lost[..., None, :] / beta**2
        force = replace(force, mean=share * force.mean, covariance=1.5 * force.covariance + doubt)
    model = replace(
        model,
        force=force,
        physics=replace(model.physics, mean=model.physics.mean + back, covariance=covariance),
        posterior=Posterior(old.kernel, old.noise, old.points, old.targets, summary),
    )
    return widened(system, model, prediction_errors(system, model, seen), _HEADROOM)


def _fitted(system: System, recordings: list[Transitions]) -> Verdict:
    if not system.learning.physics:
        return _paper_model(system, recordings)
    seen = Transitions.join(recordings)
    verdict = physical.train(system, seen, system.initial_model(), headroom=_HEADROOM)[0]
    if verdict.model is None:
        return verdict
    return replace(verdict, model=_cautious(system, verdict.model, since_alarm(system, seen)))


def _wider(system: System, model: Model, unseen: Transitions) -> Verdict:
    """A model that covers data that it did not."""
    if model.physics is None:
        return calibrate(system, model, *regression_data(system, unseen))
    for _ in range(WIDENINGS):
        model = widened(system, model, prediction_errors(system, model, unseen))
    coverage = prediction_errors(system, model, unseen).coverage
    return Verdict(replace(model, coverage=coverage), ())


def _gain(system: System, model: Model, prior_error: Array, model_error: Array) -> str:
    ratio = model_error / np.maximum(prior_error, 1e-300)
    if np.nanmin(ratio) > _USEFUL:
        if count := sum(each.determined for each in estimates(system, model)):
            return (
                f"the data narrows {count} of the parameters' ranges, but a single step is "
                "predicted no better than by the plant file's values"
            )
        return (
            "the data teaches nothing: the model predicts no better than the prior, and only "
            "says how wrong that is"
        )
    name = system.state_names[int(np.nanargmin(ratio))]
    return f"the model cuts the error in {name} to {np.nanmin(ratio):.0%} of the prior's"


def learn_offline(
    system: System, recordings: list[Transitions], tests: list[Transitions] | None = None
) -> Assessment:
    """The model is None if it cannot be trusted.

    With `tests`, it learns from all of `recordings`, and the tests do not change it.
    """
    cuts = [round((1 if tests else 1 - TEST_SHARE) * len(each)) for each in recordings]
    verdict = _fitted(system, [each[:cut] for each, cut in zip(recordings, cuts, strict=True)])
    unseen = Transitions.join(
        tests or [each[cut:] for each, cut in zip(recordings, cuts, strict=True)]
    )
    if verdict.model is None or not len(unseen):
        return _refused(verdict)
    unseen = Runs.cut(system, unseen).sample(_MOST_TESTED).transitions()
    prior_error, model_error = map(_rms, one_step_errors(system, verdict.model, unseen))
    coverage = prediction_errors(system, verdict.model, unseen).coverage
    figures = len(unseen), prior_error, model_error, coverage
    if system.learning.physics and not tests:
        verdict = _fitted(system, recordings)
    if verdict.model is None:
        return _refused(verdict, *figures)
    reason = _gain(system, verdict.model, prior_error, model_error)
    model = verdict.model if tests else replace(verdict.model, coverage=coverage)
    if coverage < LEAST_COVERAGE and tests:
        reason += ". Its interval is too narrow for the test"
    elif coverage < LEAST_COVERAGE:
        wider = _wider(system, model, unseen)
        if wider.model is None:
            return _refused(wider, *figures)
        model = wider.model
        reason += (
            ". Its interval was too narrow, so it was widened further, which no unseen "
            "data confirms"
        )
    seen = since_alarm(system, Transitions.join(recordings))
    final = deployed(system, replace(verdict, model=model), None, seen)
    return Assessment(
        final.model,
        reason,
        *figures,
        tuple(estimates(system, model)),
        final.warnings,
        tuple(each for each in final.findings if each.startswith((FORCE_FOUND, SET_FOUND))),
    )
