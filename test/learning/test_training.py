import sqlite3
from dataclasses import replace

import numpy as np
import pytest

from safempc_ros import InputError, load_model, load_plant, save_model
from safempc_ros.core.model.learned import Transitions
from safempc_ros.learning.model_format import decode_model, encode_model
from safempc_ros.learning.store import Store
from safempc_ros.learning.training import MOST_TRANSITIONS, regression_data, relevant, train


@pytest.fixture
def data(learned):
    return Transitions.stack(learned.learner.transitions)


def test_the_model_predicts_the_true_error_far_better_than_the_prior(cartpole, learned, data):
    system, posterior = cartpole.system, learned.controller.model.posterior
    truth = cartpole.family.step(
        data.point, np.tile(cartpole.truth, (len(data), 1))
    ) - system.prior.predict(data.point)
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


def test_the_data_of_a_fit_is_bounded_and_starts_at_the_last_alarm(data):
    rng, many = np.random.default_rng(0), data[np.arange(100_000) % len(data)]
    assert len(relevant(many, rng)) == MOST_TRANSITIONS
    many.breach[[-50, -45, -40]], many.alarm[-40] = True, True
    assert len(relevant(many, rng)) == 50


def test_a_late_command_is_taken_out_of_the_target(cartpole):
    from safempc_ros import Simulator
    from safempc_ros.core.model.learned import Transition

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


def test_a_model_file_gives_the_same_model_back(cartpole, learned, model_file):
    original, point = learned.controller.model, np.array([1.0, 0.1, 0.2, 2.0])
    loaded = load_model(cartpole.system, model_file)
    np.testing.assert_array_equal(
        loaded.posterior.local(point).variance, original.posterior.local(point).variance
    )
    np.testing.assert_array_equal(loaded.disturbance, original.disturbance)
    with pytest.raises(InputError, match="another plant"):
        load_model(load_plant("pendulum").system, model_file)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"format": 2}, "format"),
        ({"noise": [1.0]}, "noise has 1"),
        ({"scale": [0.5] * 4}, "scale"),
        ({"variance": [np.nan] * 4}, "not finite"),
        ({"targets": np.zeros(10**5)}, "more than the limit"),
    ],
)
def test_a_bad_model_is_refused(cartpole, learned, change, expected):
    with pytest.raises(InputError, match=expected):
        decode_model(cartpole.system, encode_model(learned.controller.model) | change)


def test_a_pickle_or_a_torn_file_is_not_a_model(cartpole, learned, model_file, tmp_path):
    np.savez(
        tmp_path / "pickle.npz",
        **encode_model(learned.controller.model) | {"plant": np.array([print])},
    )
    (tmp_path / "torn.npz").write_bytes(model_file.read_bytes()[:3000])
    for name in ("pickle.npz", "torn.npz", "absent.npz"):
        with pytest.raises(InputError, match="not a readable model file"):
            load_model(cartpole.system, tmp_path / name)


def test_a_failed_write_leaves_the_old_model(learned, model_file):
    before = model_file.read_bytes()
    with pytest.raises(AttributeError):
        save_model(replace(learned.controller.model, scale=None), model_file)
    assert model_file.read_bytes() == before
    assert list(model_file.parent.iterdir()) == [model_file]


def test_the_store_keeps_what_it_could_not_write_until_it_can(cartpole, learned, tmp_path):
    store, transitions = (
        Store(tmp_path / "blocked" / "store", cartpole.system),
        learned.learner.transitions[:9],
    )
    (tmp_path / "blocked").touch()
    for k, transition in enumerate(transitions):
        store.add((1, k), transition)
    store.keep_model(learned.controller.model)
    store.episodes = 3
    assert "cannot write" in store.flush()
    (tmp_path / "blocked").unlink()
    assert store.flush() == ""
    again = Store(store.folder, cartpole.system)
    stored, model = again.load()
    np.testing.assert_array_equal(
        [each.point for each in stored.values()], [each.point for each in transitions]
    )
    assert (again.episodes, model.version) == (3, learned.controller.model.version)
    with pytest.raises(InputError, match="another plant"):
        Store(store.folder, load_plant("pendulum").system).load()
    sqlite3.connect(store.folder / "transitions.sqlite").execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer"):
        Store(store.folder, cartpole.system).load()
