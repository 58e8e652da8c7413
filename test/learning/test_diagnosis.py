"""Data that no declared plant can give yields no model, and its likely cause."""

import re
from dataclasses import replace

import numpy as np
import pytest
from excitation import lift, record, singly
from helpers import slow

from safempc_ros import load_plant
from safempc_ros.learning.judging.plausibility import envelope, implausibility
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.offline import learn_offline


@pytest.fixture(
    scope="module",
    params=[
        "cartpole",
        "lift",
        "rough",
        *map(slow, ("varying", "arm")),
    ],
)
def rig(request, tmp_path_factory):
    changes = {
        "lift": {},
        "rough": {
            "joint": {"reports_velocity": False, "resolution": 1e-4, "dry_friction": [0.3, 1.0]}
        },
        "varying": {"mass": {"value": 2.0, "range": [1.8, 2.2], "varies": True}},
    }
    name = request.param
    plant = (
        lift(tmp_path_factory.mktemp(name), **changes[name])
        if name in changes
        else load_plant(name)
    )
    # Friction could be holding a joint whose efforts are not well beyond it.
    return plant.system, record(plant, 200, push=0.6 if name == "rough" else 0.25)


def refusal(system, data):
    verdict = Learner(system, past=singly(data)).retrain()
    assert verdict.model is None, verdict.reason
    return verdict.reason


def scaled(system, data, factor):
    point = data.point.copy()
    point[:, system.prior.outputs :] *= factor
    return replace(data, point=point)


@pytest.mark.parametrize("factor", [370, 2, *map(slow, (30, 0.4, 0.001))])
def test_efforts_in_the_wrong_unit(rig, factor):
    said = re.search(
        r"efforts.* look (\d[\d.e+]*) times too (\w+)", refusal(rig[0], scaled(*rig, factor))
    )
    assert float(said[1]) ** (1 if said[2] == "large" else -1) == pytest.approx(factor, rel=0.2)


@pytest.mark.parametrize(("factor", "cause"), [(-1, "look negated; "), (0, "are all zero")])
def test_efforts_that_are_negated_or_zero(rig, factor, cause):
    assert cause in refusal(rig[0], scaled(*rig, factor))


def test_frozen_readings(rig):
    system, data = rig
    point, n = data.point.copy(), system.prior.outputs
    point[:, :n] = point[50, :n]
    assert "look frozen" in refusal(system, replace(data, point=point, following=point[:, :n]))


def test_a_dead_drive(rig):
    system, data = rig
    n, noise = system.prior.outputs, np.random.default_rng(0).standard_normal
    readings = system.origin[:n] + system.noise.deviation * noise((len(data) + 1, n))
    still = replace(
        data, point=np.hstack([readings[:-1], data.point[:, n:]]), following=readings[1:]
    )
    assert "looks dead" in refusal(system, still)


def test_learning_from_a_recording_is_judged_too(rig):
    assert learn_offline(rig[0], [rig[1]]).model is not None
    result = learn_offline(rig[0], [scaled(*rig, 2)])
    assert result.model is None
    assert "times too large" in result.verdict


def test_a_model_is_judged_where_it_has_no_data(cartpole):
    """This one is right at rest, and wrong only at speed."""
    system, model = cartpole.system, cartpole.system.initial_model()
    assert implausibility(system, model) == ""
    model.physics.mean[system.family.names.index("rail_friction")] = 3.0
    assert "as far from the declared plants" in implausibility(system, model)
    reached = np.ptp(envelope(system).points[:, :4], axis=0) / np.ptp(
        system.terminal.extent, axis=0
    )
    assert reached.min() > 0.5
