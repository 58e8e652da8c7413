"""A rig that begins to lie in mid-move, under `up --sim none`, over real DDS."""

import copy
import subprocess

import pytest
from helpers import safempc, slow, wait_for

from safempc_ros.learning.storage.store import Store
from safempc_ros.nodes.common.endpoints import nanoseconds

STOP = 0.125


def frozen(state, first):
    state.position, state.velocity = first.position, first.velocity
    return state


def reversed_velocity(state, first):
    state.velocity = [-each for each in state.velocity]
    return state


def dead_drive(command, first):
    command.data = [0.0]
    return command


@pytest.mark.parametrize(
    ("topic", "lie", "cause"),
    [
        ("joint_states", frozen, "it is frozen"),
        slow("joint_states", reversed_velocity, "v has the opposite sign"),
        ("commands", dead_drive, "does not act on the commands"),
    ],
    ids=["frozen", "reversed velocity", "dead drive"],
)
@pytest.mark.thorough
def test_it_is_stopped_and_named_and_nothing_is_learned_from_it(graph, tmp_path, topic, lie, cause):
    run, lied = graph(), []
    command = [*run.as_robot(), f"--record={tmp_path / 'bag'}", f"--set=stop_command=[{STOP}]"]

    def braking(status):
        """Late in the move the pole leans back, so readings and forces have much to show."""
        return status.step > 10 and status.estimate[0] > 1 and status.estimate[2] > 0.1

    def change(received):
        if not lied and any(map(braking, run.heard["status"][-1:])):
            lied.extend([run.now(), copy.deepcopy(received)])
        return lie(received, lied[1]) if lied else received

    run.relay(topic, change)
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as up:
        try:
            run.start_robot()
            stop = run.status(120, mode="stop")
            printed = up.communicate(timeout=60)[0]
        finally:
            up.kill()

    assert (up.returncode, stop.suspect, cause in stop.reason) == (1, True, True), stop.reason
    assert nanoseconds(stop.header.stamp) - lied[0] <= 0.5e9
    assert f"until the next activation: {stop.reason}" in printed
    entries = [report.status[0] for report in run.heard["/diagnostics"]]
    assert any(stop.reason in each.message and each.level == each.ERROR for each in entries)
    wait_for(lambda: run.heard["commands"][-1].data[0] == STOP)

    steps = [each for each in run.heard["status"] if each.mode]
    honest = {each.input[0] for each in steps if nanoseconds(each.header.stamp) < lied[0] - 0.1e9}
    stored, model = Store(run.folder / "store", run.plant.system).load()
    assert len(stored) >= 3
    assert {each.point[-1] for each in stored.values()} <= honest
    assert model is None or model.version == 0

    audit = safempc("replay", tmp_path / "bag")
    assert (audit.problems, audit.differences, audit.stop["found_again"]) == ([], [], True)
