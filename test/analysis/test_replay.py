import csv
import itertools
import os
import signal
import time

import numpy as np
import pytest
from helpers import OPTIMUM, safempc, wait_for
from recordings import rewrite
from rosbags.highlevel import AnyReader

from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.replay import replay
from safempc_ros.analysis.report.figures import FIGURES


def test_a_recording_is_a_standard_bag_with_its_definitions(recorded):
    with AnyReader(
        [recorded[0]]
    ) as reader:  # With no type store, it has only the bag's definitions.
        topics = {
            connection.topic
            for connection, _, data in reader.messages()
            if reader.deserialize(data, connection.msgtype)
        }
    assert {
        "/joint_states",
        "/commands",
        "/plan",
        "/status",
        "/model_in_use",
        "/settings",
    } <= topics


def test_replay_reproduces_the_run_without_ros(recorded, tmp_path):
    (tmp_path / "rclpy.py").write_text("raise ImportError('no ROS here')")
    without = os.environ | {"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    result = safempc("replay", recorded[0], env=without)
    assert (result.status, result.problems, result.differences, result.unchecked) == (0, [], [], 0)
    assert result.largest_difference == 0.0
    assert result.readable >= 150
    assert result.certificates and min(result.certificates) > 0
    assert result.certified >= sum(each["modes"].count("planned") for each in result.episodes) > 0
    for live, replayed in zip(recorded[1].episodes, result.episodes, strict=True):
        assert live == {key: replayed[key] for key in live}
        assert replayed["closest_approach"]["x <= 3"] == pytest.approx(
            3 - np.max(live["states"], axis=0)[0]
        )


@pytest.fixture(scope="module")
def first_seconds(recorded, tmp_path_factory):
    """The first 45 ticks, which pass the audit as they are."""
    numbers = {"/status": 46, "/commands": 45, "/plan": 45, "/joint_states": 1000}
    short = tmp_path_factory.mktemp("short") / "bag"
    rewrite(recorded[0], short, lambda topic, number, _: number <= numbers.get(topic, 45))
    assert safempc("replay", short).status == 0
    return short


@pytest.mark.parametrize(
    ("topic", "field"),
    [
        ("/commands", "data"),
        ("/status", "input"),
        ("/status", "rest"),
        ("/status", "known"),
        ("/plan", "inputs"),
        ("/plan", "shapes"),
        ("/plan", "rest"),
    ],
)
def test_an_altered_message_is_found(first_seconds, tmp_path, topic, field):
    def edit(name, number, message):
        if (name, number) == (topic, 30):
            setattr(message, field, getattr(message, field) + 1e-6)

    result = safempc("replay", rewrite(first_seconds, tmp_path / "bag", edit))
    assert result.status == 1
    assert 1 <= len(result.problems) <= 4


@pytest.mark.thorough
def test_a_recording_that_began_late_under_other_names_is_audited(recorded, tmp_path):
    def late(topic, number, message):
        return topic not in ("/status", "/commands", "/plan") or number > 20

    result = safempc(
        "replay", rewrite(recorded[0], tmp_path / "bag", late, lambda topic: f"/lab{topic}_2")
    )
    assert (result.status, len(result.episodes)) == (0, 3)
    assert 1 <= result.unchecked <= 20


@pytest.mark.thorough
def test_other_settings_show_what_would_have_been_decided(recorded, first_seconds, model_file):
    for arguments in (
        (first_seconds, "--beta", 12),
        (first_seconds, "--model", model_file),
        (recorded[0], "--horizon", 1),
    ):
        result = safempc("replay", *arguments)
        assert result.status == 0
        assert len(result.differences) > 5


@pytest.mark.thorough
def test_the_report_is_self_contained_and_text_stays_text(recorded, tmp_path):
    def edit(topic, number, message):
        if (topic, number) == ("/status", 9):
            message.reason = "=<script>alert(1)</script>"

    bag = rewrite(recorded[0], tmp_path / "<b>bag", edit)
    safempc("replay", bag, "--report", tmp_path / "report.html", "--csv", tmp_path / "steps.csv")
    page, rows = (
        (tmp_path / "report.html").read_text(),
        list(csv.DictReader((tmp_path / "steps.csv").open())),
    )
    assert "&lt;script&gt;" in page
    assert not any(markup in page for markup in ("<script", "<b>", "http://", "https://"))
    assert page.count('src="data:image/png') == 8
    assert sum(row["phase"] == "episode" for row in rows) == 150
    assert max(float(row["rest_x"]) for row in rows) > 2
    assert "'=<script>alert(1)</script>" in [row["reason"] for row in rows]


def test_the_report_shows_what_was_learned_with_units_and_goals(recorded):
    found = replay(recorded[0], {})
    panels = {name: draw(found).axes for name, draw in FIGURES.items()}
    mass = next(each for each in panels["Parameters"] if each.get_ylabel() == "cart_mass\n(kg)")
    intervals = np.array(mass.collections[0].get_segments())[:, :, 1]
    assert len(intervals) >= 2 and (intervals[:, 0] < 0.5).all() and (intervals[:, 1] > 0.5).all()
    assert [each.get_xlabel() for each in panels["Unknown forces"][:3]] == [
        "x (m)",
        "v (m/s)",
        "force (N)",
    ]
    before, after, *_ = (bar.get_width() for bar in panels["The usable set"][0].patches)
    assert 12 < before <= 13 and 12 < after <= 13
    before, after, *_ = (each.get_paths()[0] for each in panels["The usable set"][3].collections)
    grid = np.mgrid[-1:1:0.01, -3:3:0.05].reshape(2, -1).T
    assert after.contains_points(grid).sum() > 1.05 * before.contains_points(grid).sum()
    for name in ("The usable set", *list(FIGURES)[:2]):
        assert any(line.get_label().startswith("goal") for line in panels[name][0].lines), name


@pytest.mark.thorough
def test_a_forged_certificate_in_a_recording_is_found(recorded, tmp_path):
    def edit(topic, number, message):
        if topic == "/model_in_use" and len(message.certificate_sizes):
            message.scale = 3 * message.scale

    problems = replay(rewrite(recorded[0], tmp_path / "bag", edit), {}).problems
    assert any("is not for all plants" in each["problem"] for each in problems)


@pytest.mark.slow
def test_a_model_from_a_recording_makes_the_first_episode_good(recorded, tmp_path):
    assert safempc("learn", "cartpole", recorded[0], "--output", tmp_path / "model.npz").status == 0
    for command in (["sim"], ["up", "--lockstep"]):
        (episode,) = safempc(
            *command, "cartpole", "--model", tmp_path / "model.npz", "--episodes", 1
        ).episodes
        assert episode["violations"] == 0
        assert episode["cost"] <= 1.3 * OPTIMUM


@pytest.mark.alone
@pytest.mark.thorough
def test_a_killed_recorder_loses_at_most_a_second(graph, tmp_path):
    run = graph(record=str(tmp_path / "bag")).start()
    run.status(phase="episode", step=25)
    killed = time.time()
    run.signal("recorder", signal.SIGKILL)
    run.children["recorder"].wait(10)
    assert killed - max(raw.time for raw in Bag(tmp_path / "bag")) / 1e9 < 1
    result = safempc("replay", tmp_path / "bag")
    assert result.status == 0
    assert any("cut off" in note for note in result.notes)


@pytest.mark.thorough
def test_a_recorder_that_is_behind_writes_what_is_waiting_before_it_ends(graph, tmp_path):
    from rclpy.duration import Duration
    from std_msgs.msg import Float64MultiArray

    run = graph(record=str(tmp_path / "bag")).start("recorder")
    goals = run.node.create_publisher(Float64MultiArray, "goal", 900)
    wait_for(goals.get_subscription_count)
    for number in range(900):
        goals.publish(Float64MultiArray(data=[float(number)]))
    assert goals.wait_for_all_acked(Duration(seconds=60))
    run.signal("recorder", signal.SIGINT)
    assert run.children["recorder"].wait(20) == 0
    assert sum(raw.topic.endswith("/goal") for raw in Bag(tmp_path / "bag")) == 900


def test_an_existing_bag_is_not_overwritten(recorded):
    assert safempc("up", "cartpole", "--record", recorded[0]).status == 2


@pytest.mark.thorough
@pytest.mark.alone
def test_a_bag_played_over_dds_drives_a_controller_in_shadow_mode(graph, recorded, model_file):
    from rosgraph_msgs.msg import Clock

    from safempc_ros.nodes.common.endpoints import nanoseconds

    run, bag = (
        graph(sim="none", shadow=True, use_sim_time=True, model=str(model_file)),
        Bag(recorded[0]),
    )
    run.remap("controller", **{"/clock": "clock"})
    run.start("controller")
    states, clock = run.publisher("joint_states"), run.node.create_publisher(Clock, "clock", 1)
    wait_for(lambda: states.get_subscription_count() and run.state() == "active")
    # The first episode. In lockstep a state is sent again while the plant waits.
    recorded_states = (raw for raw in bag if raw.topic == "/joint_states")
    played = {nanoseconds(bag.decode(raw).header.stamp): raw for raw in recorded_states}
    for stamp, following in itertools.pairwise(sorted(played)[:1000]):
        states.publish(bytes(played[stamp].data))
        now = Clock()
        now.clock.sec, now.clock.nanosec = divmod(stamp, 10**9)
        clock.publish(now)
        time.sleep((following - stamp) / 1e9)
    assert sum(status.mode == "planned" for status in run.heard["status"]) > 20
    assert run.heard["commands"] == run.heard["transitions"] == []
