"""The paper's learner."""

from dataclasses import replace

import numpy as np
import pytest
from excitation import record, singly, true_parameters

from safempc_ros import Simulator, load_plant
from safempc_ros.core.model.learned import Transition, Transitions
from safempc_ros.learning.alarms import tail_steps
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.training import MOST_TRANSITIONS, regression_data, relevant, train


@pytest.fixture(scope="module")
def cartpole():
    return load_plant("cartpole", {"learning.physics": False})


@pytest.fixture(scope="module")
def data(cartpole):
    return record(cartpole, 250, push=0.4)


def test_the_model_predicts_the_true_error_far_better_than_the_prior(cartpole, data):
    system, model = cartpole.system, Learner(cartpole.system, past=singly(data)).retrain().model
    assert model.physics is None
    posterior, parameters = model.posterior, true_parameters(cartpole)
    truth = system.family.dynamics.step(data.point, parameters) - system.prior.predict(data.point)
    error = posterior.predict(system.features(data.point))[0] - truth
    assert len(posterior.points) == 150
    assert error[:, 3].std() < 0.1 * truth[:, 3].std()


def test_the_priors_variance_survives_where_there_is_no_data(cartpole, data):
    system = cartpole.system
    idle = replace(data, point=1e-3 * data.point, following=system.prior.predict(1e-3 * data.point))
    posterior, far = (
        train(system, idle, system.initial_model()).model.posterior,
        system.learning.reach[None],
    )
    assert (posterior.predict(far)[1] > 0.2 * system.learning.kernel.diagonal(far)).all()


@pytest.mark.parametrize(("extra", "deployed"), [(2, True), (50, False)])
def test_a_model_is_widened_to_cover_held_out_data_or_refused(cartpole, data, extra, deployed):
    system, rng = cartpole.system, np.random.default_rng(0)
    held = data[::2]
    held = replace(
        held,
        following=held.following
        + extra * system.noise_floor * rng.standard_normal(held.following.shape),
    )
    verdict = train(system, data[1::2], system.initial_model(), held)
    if deployed:
        assert verdict.model.scale.min() > 1.2
        assert verdict.model.disturbance.min() > 0
    else:
        assert verdict.model is None
        assert "cannot be calibrated" in verdict.reason


def test_repeated_inputs_and_too_little_data(cartpole, data):
    system = cartpole.system
    assert train(system, data[np.zeros(60, dtype=int)], system.initial_model()).model is not None
    assert "too little data" in train(system, data[:5], system.initial_model()).reason
    assert train(system, Transitions.stack([]), system.initial_model()).model is None


def test_the_data_of_a_fit_is_bounded_and_starts_after_the_last_alarm(cartpole, data):
    rng, many = np.random.default_rng(0), data[np.arange(100_000) % len(data)]
    assert len(relevant(cartpole.system, many, rng)) == MOST_TRANSITIONS
    many.breach[[-50, -45, -40]], many.alarm[-40] = True, True
    assert len(relevant(cartpole.system, many, rng)) == 39 - tail_steps(cartpole.system)


def test_a_late_command_is_taken_out_of_the_target(cartpole):
    def target(late, slip):
        simulator = Simulator(cartpole)
        simulator.run_until(late)
        simulator.command(np.array([4.0]))
        simulator.run_until(0.1)
        transition = Transition(np.array([-2, 0, 0, 0, 4.0]), simulator.state, np.array([slip]))
        return regression_data(cartpole.system, Transitions.stack([transition]))[1][0]

    assert (
        np.abs(target(0.004, 0.016) - target(0, 0)) < 0.2 * np.abs(target(0.004, 0) - target(0, 0))
    ).all()


@pytest.mark.parametrize(("factor", "cause"), [(2, "times too large"), (-1, "negated")])
def test_the_declared_family_judges_its_models_too(cartpole, data, factor, cause):
    wrong = replace(data, point=data.point * [1, 1, 1, 1, factor])
    verdict = Learner(cartpole.system, past=singly(wrong)).retrain()
    assert verdict.model is None
    assert cause in verdict.reason
