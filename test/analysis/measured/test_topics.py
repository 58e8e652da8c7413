"""Bags of other people's drivers, and the transitions that they give."""

import numpy as np
import pytest
from helpers import safempc, shared_data, slow
from recordings import command, joint_state, write_bag
from rough_rig import JOINTS, PERIOD, Rig, as_driver, commands, states, write_plant

from safempc_ros import InputError, load_plant
from safempc_ros.analysis.measured.extraction import extract
from safempc_ros.analysis.measured.log import Selection

ROWS, SENT = Rig(seconds=4).run()

# Reading a recording needs no useful safe set, and a search for one takes long.
NO_SEARCH = {
    "safe_set": {
        "given": True,
        "bounds": {"x": [-0.3, 0.3], "v": [-0.3, 0.3], "theta": [-0.1, 0.1], "omega": [-0.5, 0.5]},
    }
}


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return load_plant(write_plant(tmp_path_factory.mktemp("plant")))


@pytest.fixture
def read(plant, tmp_path):
    def read(messages, plant=plant, **selection):
        bag = write_bag(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", messages)
        return extract(plant, [bag], [], Selection(**selection))[0][0]

    return read


def assert_true_to_the_rig(transitions, rows=ROWS, sent=SENT, tolerance=1e-6):
    """Every period is there, with the rig's states and inputs, and each joins the next."""
    count = len(transitions)
    assert count >= len(sent) - 2
    np.testing.assert_array_equal(transitions.following[:-1], transitions.point[1:, :4])
    np.testing.assert_allclose(transitions.point[1:, :4], rows[::4][1:count, 1:5], atol=tolerance)
    np.testing.assert_allclose(transitions.point[:, -1], sent[:count, 1], atol=tolerance)


@pytest.mark.parametrize("commanded", [False, True])
@pytest.mark.parametrize("every", [1, 2, 4])
def test_every_period_is_used_down_to_one_reading_in_each(read, every, commanded):
    found = read(states(ROWS[::every]) + commands(SENT) * commanded)
    assert_true_to_the_rig(found.transitions)
    assert found.notes == []


@pytest.mark.parametrize("rate", [0.97, 1.0, 1.03])
def test_readings_at_about_the_period_with_unsteady_stamps_are_all_used(read, rate):
    rows = Rig(seconds=4, readings=100).run()[0]
    picks = 100 * rate * np.arange(1, 190) + np.random.default_rng(0).uniform(-8, 8, 189)
    found = read(states(rows[picks.round().astype(int)]))
    assert len(found.transitions) >= 185
    joined = (found.transitions.following[:-1] == found.transitions.point[1:, :4]).all(axis=1)
    assert joined.mean() > (0.99 if rate == 1 else 0.75)


def test_periods_without_a_reading_are_counted(read):
    found = read(states(np.delete(ROWS, slice(200, 280), axis=0)))
    assert len(found.transitions) == 178
    assert found.notes == [
        "21 of 199 periods gave no transition, for lack of a reading or an input"
    ]


@pytest.mark.parametrize("offset", [0, 1], ids=["one stamp", "own stamps"])
def test_joints_may_come_in_separate_messages(read, offset):
    messages = []
    for k, name in enumerate(JOINTS):
        rows = Rig(seconds=4, readings=20).run()[0][k * offset :: 5]
        for time, *fields in zip(rows[:, 0], *as_driver(rows), strict=True):
            state = joint_state(time, [name], *(each[k : k + 1] for each in fields))
            others = joint_state(time, ["wheel"], [7.0])
            messages += [(time, "/joint_states", state), (time, "/joint_states", others)]
    found = read(messages).transitions
    assert len(found) >= 198
    np.testing.assert_allclose(found.following[-198:, ::2], ROWS[8::4, 1:5:2], atol=3e-5)


def test_a_joint_that_is_absent_is_named(read):
    with pytest.raises(InputError, match=r"/joint_states lacks \['hinge'\]"):
        read([(t, "/joint_states", joint_state(t, ["slider"], [0.0])) for t in ROWS[:9, 0]])


@pytest.mark.parametrize("stamp", [lambda time: 5, np.floor], ids=["constant", "whole seconds"])
def test_stamps_that_stand_still_give_way_to_the_time_of_recording(read, stamp):
    found = read(
        [
            (time, "/joint_states", joint_state(stamp(time), JOINTS, *fields))
            for time, *fields in zip(ROWS[:, 0], *as_driver(ROWS), strict=True)
        ]
    )
    assert_true_to_the_rig(found.transitions)
    assert "do not advance" in found.notes[0]


def test_a_state_that_is_published_again_counts_once(read):
    again = [(time + 0.002, topic, state) for time, topic, state in states(ROWS)]
    found = read(states(ROWS) + again)
    assert_true_to_the_rig(found.transitions)
    assert found.notes == []


def targets(topic, column):
    """What a servo would have been sent: where the joint is two periods later."""
    values = as_driver(ROWS)[column][8::4, :1]
    return [(time, topic, command(each)) for time, each in zip(SENT[:, 0], values, strict=False)]


@pytest.mark.parametrize(
    ("others", "why"),
    [
        (targets("/forward_position_controller/commands", 0), "its name says position"),
        (targets("/forward_command_controller/commands", 0), "positions follow it"),
        (targets("/drive/cmd", 1), "velocities follow it"),
        ([(t, "/gripper_controller/commands", command([0.04])) for t in SENT[:, 0]], "gripper"),
        ([(t, "/hand/commands", command([t > 2])) for t in SENT[:, 0]], "efforts do not follow"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_other_commands_are_not_taken_for_forces(read, others, why):
    found = read(states(ROWS) + others)
    assert found.source.endswith("its effort")
    assert why in found.notes[0]
    assert read(states(ROWS) + others + commands(SENT, "/drive/commands")).source.endswith(
        "/drive/commands"
    )
    assert why in read(states(ROWS) + others, input=others[0][1]).notes[0]
    if "efforts" not in why:
        with pytest.raises(InputError, match=f"(?s)name one with --input.*{why}"):
            read(states(ROWS, efforts=False) + others)


def test_velocities_that_are_not_read_are_differences(read, plant):
    rows = states(ROWS, velocities=False)
    with pytest.raises(InputError, match="no velocity of slider"):
        read(rows)
    joints = [each | {"max_acceleration": 0.5} for each in plant.settings.document["joints"]]
    differenced = load_plant(plant.path, {"joints": joints} | NO_SEARCH)
    assert_true_to_the_rig(read(rows, differenced).transitions, tolerance=0.02)


@pytest.mark.parametrize("declared", [0, slow(0.008), slow(0.02)])
@pytest.mark.thorough
def test_the_true_delay_is_found_and_allowed_for(plant, tmp_path, declared):
    rows, sent = Rig(seconds=6, delay=0.035, readings=10).run()
    bag = write_bag(tmp_path / "bag", states(rows, efforts=False) + commands(sent))
    plant = load_plant(plant.path, {"timing.delay": declared})
    ((_, found, _, _),), _, delay = extract(plant, [bag], [], Selection())
    assert delay == pytest.approx(0.035, abs=2e-4)
    # The cart's change of speed follows from the inputs in the point, whatever was declared.
    mean = (declared * found.point[:, 4] + (PERIOD - declared) * found.point[:, -1]) / PERIOD
    pushed = mean - found.point[:, 1] + 0.22 * 9.81 * found.point[:, 2]
    assert np.std(found.following[:, 1] - found.point[:, 1] - PERIOD * pushed / 1.1) < 0.002
    assert np.std(PERIOD * pushed) > 0.02


def test_learn_names_the_delay_and_reports_on_another_recording(plant, tmp_path):
    bags = []
    for seed in range(2):
        rows, sent = Rig(seconds=6, delay=0.01, noise=(2e-4, 2e-3) * 2, seed=seed).run()
        bags.append(write_bag(tmp_path / f"bag{seed}", states(rows) + commands(sent)))
    keeps = "--set=safe_set.follows_model=false"
    result = safempc("learn", plant.path, bags[0], "--test", bags[1], keeps)
    assert (result.status, result.model) == (0, None)
    assert result.delay == pytest.approx(0.01, abs=0.001)
    assert f"set timing.delay: {result.delay:g}" in result.notes[0]
    assert result.held_out >= 295 <= result.transitions
    assert result.model_rmse["v"] < result.prior_rmse["v"]
    assert safempc("learn", plant.path, bags[0], "--test", bags[0]).status == 2
    assert safempc("learn", plant.path, bags[0]).status == 2


@pytest.mark.slow
def test_the_real_double_pendulums_delay_is_found():
    folder = shared_data("dfki_double_pendulum")
    plant, bags = load_plant(folder / "double.yaml"), sorted(folder.glob("143*/"))
    found, _, delay = extract(plant, bags, [], Selection())
    assert 0.007 < delay < 0.013
    assert all(len(each.transitions) >= 495 for each in found)


def test_a_point_holds_the_lags_output_and_every_queued_input(read, plant):
    slider, hinge = plant.settings.document["joints"]
    joints = [slider | {"lag": [0.009, 0.011]}, hinge | {"reports_velocity": False}]
    rough = load_plant(plant.path, {"joints": joints, "timing.delay": 0.05} | NO_SEARCH)
    rows, sent = Rig(seconds=4, delay=0.05, lag=0.01).run()
    found = read(states(rows, efforts=False) + commands(sent), rough).transitions
    ticks = np.arange(3, 3 + len(found))
    assert found.point.shape == (len(sent) - 4, rough.system.prior.size)
    np.testing.assert_array_equal(found.following[:-1], found.point[1:, :4])
    np.testing.assert_allclose(found.point[:, :4], rows[4 * ticks, 1:5], atol=0.005)
    # The recording does not say what the drive did before its first command.
    np.testing.assert_allclose(found.point[1:, 4], rows[4 * ticks[1:], 5], atol=0.05)
    queue = sent[ticks[:, None] + np.arange(-3, 1), 1]
    np.testing.assert_allclose(found.point[:-3, 5:], queue[:-3], atol=1e-6)
