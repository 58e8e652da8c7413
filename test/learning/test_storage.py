"""Model files and stores."""

import shutil
import sqlite3
from dataclasses import replace

import numpy as np
import pytest
from excitation import lift, record, singly, true_parameters, truth_in_model
from helpers import ROOT
from loops import KEEPS_ITS_SET

from safempc_ros import InputError, Simulation, load_model, load_plant, save_model
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.storage.model_format import decode_model, encode_model
from safempc_ros.learning.storage.store import Store


def test_a_model_file_gives_the_same_model_back(cartpole, tmp_path):
    simulation = Simulation(load_plant("cartpole", KEEPS_ITS_SET))
    model_file = tmp_path / "model.npz"
    simulation.run(50)
    original, point = simulation.retrain().model, np.array([1.0, 0.1, 0.2, 2.0])
    save_model(original, model_file)
    loaded = load_model(cartpole.system, model_file)
    np.testing.assert_array_equal(
        loaded.posterior.local(point).variance, original.posterior.local(point).variance
    )
    np.testing.assert_array_equal(loaded.disturbance, original.disturbance)
    np.testing.assert_array_equal(loaded.physics.mean, original.physics.mean)
    np.testing.assert_array_equal(loaded.physics.covariance, original.physics.covariance)
    with pytest.raises(InputError, match="another plant"):
        load_model(load_plant("pendulum").system, model_file)


def test_editing_ranges_or_declaring_friction_loses_nothing(tmp_path):
    before = lift(tmp_path, friction={"value": 1.0})
    model = (
        Learner(before.system, past=singly(record(before, 200, truth={"friction": 1.0})))
        .retrain()
        .model
    )
    joint = {"dry_friction": [0, 0.5], "bias": 0.001}
    system = lift(tmp_path, joint, mass={"value": 2.0, "range": [1.75, 2.25]}).system
    loaded, declared = decode_model(system, encode_model(model)).physics, system.family
    assert loaded.names == declared.names != model.physics.names
    assert loaded.mean[0] == model.physics.mean[0] == pytest.approx(2.15, abs=0.01)
    assert loaded.covariance[0, 0] == model.physics.covariance[0, 0]
    # What was fixed or absent before has not been learned.
    np.testing.assert_array_equal(loaded.mean[1:], [1.75, 0.0, 0.0, 0.25])
    assert (loaded.covariance.diagonal()[1:3] >= declared.radius[1:3] ** 2 / 3).all()


def test_a_model_of_the_first_format_is_updated_and_then_succeeded(tmp_path):
    folder = shutil.copytree(ROOT / "test/project/release_0_1/pendulum", tmp_path / "store")
    plant = load_plant(folder / "plant.yaml")
    stored, old = Store(folder, plant.system).load()
    assert old.physics is decode_model(plant.system, encode_model(old)).physics is None
    learner = Learner(plant.system, old, stored.values())
    learner.add(singly(record(plant, 1))[0])
    assert learner.update().model.version == old.version + 1
    new = learner.retrain().model
    assert new.version == new.validation == old.version + 2
    assert max(truth_in_model(plant.system, new, true_parameters(plant))) < 1


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"format": 4}, "format"),
        ({"noise": [1.0]}, "noise has 1"),
        ({"scale": [0.5] * 2}, "scale"),
        ({"variance": [np.nan] * 2}, "not finite"),
        ({"weights": np.zeros(10**5)}, "more than the limit"),
        ({"covariance": -np.eye(8)}, "not a covariance"),
        ({"parameters": "mass"}, "mean has 8"),
        ({"whitener": np.tile(1e6 * np.eye(32), (2, 1))}, "does not fit its kernel"),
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


def test_a_failed_write_leaves_the_old_model(learned, tmp_path):
    save_model(learned.controller.model, model_file := tmp_path / "model.npz")
    before = model_file.read_bytes()
    with pytest.raises(AttributeError):
        save_model(replace(learned.controller.model, scale=None), model_file)
    assert model_file.read_bytes() == before
    assert list(model_file.parent.iterdir()) == [model_file]


def test_the_store_keeps_what_it_could_not_write_until_it_can(cartpole, learned, tmp_path):
    (simulation := Simulation(cartpole)).run(10)
    store = Store(tmp_path / "blocked" / "store", cartpole.system)
    transitions = simulation.learner.transitions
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
