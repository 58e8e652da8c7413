"""Bags of earlier releases, read by one with longer messages and another controller."""

import pytest
from helpers import ROOT
from recordings import rewrite
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from safempc_ros import InputError
from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.replay import replay
from safempc_ros.analysis.report.writing import as_text
from safempc_ros.analysis.typestore import FIRST_ENDINGS, decode

BAG = ROOT / "test/project/release_0_1/recorded/run.mcap.zstd"
GAINED = {
    "bool extra_flag": False,
    "float64 extra_number": 0.0,
    "string extra_text": "",
    "float64[] extra_numbers": [],
    "string[] extra_names": [],
    "int32[2] extra_pair": [0, 0],
}


@pytest.mark.parametrize("gained", [*([each] for each in GAINED), list(GAINED)], ids=str)
def test_fields_that_were_added_later_are_empty(gained):
    store, bag, seen = get_typestore(Stores.ROS2_JAZZY), Bag(BAG), set()
    for name in FIRST_ENDINGS:
        text = (ROOT / f"msg/{name.rpartition('/')[2]}.msg").read_text()
        store.register(get_types_from_msg("\n".join([text, *gained]), name))
    for raw in bag:
        if raw.type in FIRST_ENDINGS:
            seen.add(raw.type)
            longer, today = vars(decode(store, raw.data, raw.type)), vars(bag.decode(raw))
            assert all(repr(longer[name]) == repr(value) for name, value in today.items())
            for field in gained:
                value = longer[field.split()[1]]
                assert (list(value) if "[" in field else value) == GAINED[field]
            with pytest.raises(SerdeError):
                decode(store, raw.data[:-9], raw.type)
    assert len(seen) >= 4


def test_it_is_checked_as_far_as_it_can_be_and_the_rest_is_named():
    result = replay(BAG, {})
    assert result.passed
    assert (result.counts["unchecked"], result.counts["certified"]) == (0, 0)
    assert result.counts["tubes"] == sum(step.mode == "planned" for step in result.steps) > 20
    assert "no step is solved again" in as_text(result)
    with pytest.raises(InputError, match="earlier release"):
        replay(BAG, {"planner.beta": 2})


@pytest.mark.parametrize(
    ("topic", "field", "change", "problem"),
    [
        ("/commands", "data", 1e-6, "differs from the controller's"),
        ("/status", "input", 1e-6, "input is"),
        ("/plan", "inputs", 1e-6, "input is"),
        ("/plan", "shapes", 1.0, "tube breaks 'theta"),
        ("/plan", "input_shapes", 1.0, "tube breaks 'torque"),
    ],
)
def test_an_altered_message_is_found(tmp_path, topic, field, change, problem):
    def edit(name, number, message):
        if (name, number) == (topic, 12):
            setattr(message, field, getattr(message, field) + change)

    result = replay(rewrite(BAG, tmp_path / "bag", edit), {})
    assert not result.passed
    assert problem in result.problems[0]["problem"]


@pytest.mark.parametrize("late", [0, 7])
def test_late_commands_are_a_broken_assumption(tmp_path, late):
    def edit(name, number, message):
        if name == "/status":
            message.lateness_ms = 9.0 if 10 <= number < 10 + late else 3.9

    result = replay(rewrite(BAG, tmp_path / "bag", edit), {})
    assert result.counts["late_commands"] == late
    assert ("assumption is broken: 7 of" in as_text(result)) == bool(late)


SECOND = ROOT / "test/project/release_0_2/rough/run.mcap.zstd"


def test_a_bag_of_the_second_release_says_what_can_no_longer_be_checked():
    result = replay(SECOND, {})
    assert result.passed
    assert result.counts["tubes"] == sum(step.mode == "planned" for step in result.steps) > 70
    assert "no step is solved again" in as_text(result)


@pytest.mark.parametrize("mode", ["planned", "fallback", "backup"])
def test_an_altered_input_of_the_second_release_is_found(tmp_path, mode):
    def edit(name, number, message):
        if name == "/status" and message.mode == mode:
            message.input = message.input + 1e-6

    result = replay(rewrite(SECOND, tmp_path / "bag", edit), {})
    assert any(f"the {mode} input is" in each["problem"] for each in result.problems)


def test_a_plan_of_the_second_release_must_end_in_the_safe_set_of_its_rest_point(tmp_path):
    def edit(name, number, message):
        if (name, number) == ("/status", 5):
            message.rest = message.rest + 3.0

    result = replay(rewrite(SECOND, tmp_path / "bag", edit), {})
    assert "its recorded tube breaks" in result.problems[0]["problem"]
