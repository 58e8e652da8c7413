"""Making one stream of states from what drivers send. These need no ROS."""

import numpy as np
import pytest

from safempc_ros.nodes.common.state_buffer import StateBuffer
from safempc_ros.nodes.common.state_sources import Rivalry

MS, EPOCH = 10**6, 10**18


def send(buffer, name, stamp_ms, speed, at=0.0):
    position = (at + speed * stamp_ms / 1e3 + np.pi) % (2 * np.pi) - np.pi
    stamp = EPOCH + stamp_ms * MS
    assert buffer.add([name], [position], [speed], stamp, stamp + MS) == ""


def test_joints_from_publishers_at_different_rates_are_taken_at_one_instant(cartpole):
    buffer, samples = StateBuffer(cartpole.settings), []
    buffer.on_sample = lambda stamp, latency, state: samples.append(((stamp - EPOCH) / 1e9, state))
    for now in range(1, 200):
        if now % 3 == 0:
            send(buffer, "slider", now, 2.0)
        if now % 10 == 1:
            send(buffer, "hinge", now, 5.0, at=3.0)  # It wraps between two readings.
        send(buffer, "elbow", now, 9.0)
    assert len(samples) > 18
    for seconds, state in samples:
        np.testing.assert_allclose(state[[0, 1, 3]], [2 * seconds, 2, 5])
        assert np.exp(1j * state[2]) == pytest.approx(np.exp(1j * (3 + 5 * seconds)))


def test_a_joint_that_falls_silent_leaves_no_fresh_state(cartpole):
    buffer = StateBuffer(cartpole.settings)
    assert buffer.lack() == "no message has arrived"
    send(buffer, "slider", 1, 0.0)
    assert buffer.lack() == "joint 'hinge' is not among ['slider']"
    send(buffer, "hinge", 1, 0.0)
    for now in range(2, 100):
        send(buffer, "slider", now, 0.0)
    assert buffer.at(EPOCH + 100 * MS) == (None, pytest.approx(0.099))


@pytest.mark.parametrize("ahead", [0, 5, 20, 40])
def test_a_state_has_its_true_age_though_the_drivers_clock_is_ahead(cartpole, ahead):
    buffer, rng = StateBuffer(cartpole.settings), np.random.default_rng(0)
    for now in range(0, 201, 2):
        arrived = EPOCH + now * MS + int(rng.uniform(0.1, 0.6) * MS) + 15 * MS * (now == 198)
        buffer.add(["slider", "hinge"], [now / 1e3, 0], [1, 0], EPOCH + (now + ahead) * MS, arrived)
    state, age = buffer.at(EPOCH + 204 * MS)
    assert (state[0], age) == (0.2, pytest.approx(0.004, abs=0.001))
    assert buffer.clock_ahead == pytest.approx(ahead / 1e3, abs=0.001)


@pytest.mark.parametrize("first", [1, 400, 10**6])
@pytest.mark.parametrize("every", [1, 10, 100])
def test_two_publishers_of_a_joint_are_told_apart_whichever_is_older(first, every):
    rivalry = Rivalry(50 * MS)
    for turn in range(3 * every):
        rivalry.admits(500 + turn, 2 * turn * MS)
        if turn % every == 0:
            rivalry.admits(first + turn // every, (2 * turn + 1) * MS)
    assert rivalry.contested


def test_a_driver_that_restarts_or_a_single_stray_message_is_no_rival():
    rivalry = Rivalry(50 * MS)
    assert rivalry.admits(900, 0)
    assert [rivalry.admits(number, 20 * number * MS) for number in (1, 2, 3, 4)] == [
        False,
        False,
        True,
        True,
    ]
    assert not rivalry.contested
    assert [rivalry.admits(number, 9000 * MS) for number in (500, 1, 501)] == [True, False, True]
    assert not rivalry.contested
