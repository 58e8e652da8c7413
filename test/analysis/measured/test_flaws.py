"""`identify`, on a rig whose flaws are known and on real ones."""

import numpy as np
import pytest
import yaml
from excitation import lift
from helpers import ROOT, safempc, shared_data
from recordings import write_bag
from rough_rig import Rig, commands, states, write_plant

from safempc_ros.analysis.measured.declared import Declared
from safempc_ros.analysis.measured.extraction import open_recording
from safempc_ros.analysis.measured.flaws import identify
from safempc_ros.analysis.measured.log import Selection

NOISE = (2e-4, 5e-3, 5e-4, 2e-2)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return Declared.read(write_plant(tmp_path_factory.mktemp("plant")))


def flaws_of(plant, tmp_path, rig, velocities=True, commanded=True):
    rows, sent = rig.run()
    # A controller repeats its last command when it ends, which is no jitter.
    sent = np.vstack([sent, sent[-1] + np.outer([0.002, 0.004], [1, 0])])
    bag = write_bag(tmp_path / "bag", states(rows, velocities) + commands(sent) * commanded)
    return identify(plant, [open_recording(bag, plant, Selection())])


def test_noise_friction_and_timing_are_found(plant, tmp_path):
    rig = Rig(readings=2, noise=NOISE, delay=0.013, friction=0.5, late=0.003, seed=1)
    found = flaws_of(plant, tmp_path, rig)
    assert [each.value for each in found.noise.values()] == pytest.approx(NOISE, rel=0.15)
    assert found.timing["delay"].value == pytest.approx(0.013, abs=0.001)
    assert found.timing["jitter"].value == pytest.approx(0.003, rel=0.15)
    lowest, highest = found.joints["slider"]["dry_friction"].value
    assert 0.3 < lowest < 0.5 and 1.3 * 0.5 < highest < 1
    assert found.joints["slider"]["resolution"].value == 0
    assert found.joints["slider"]["lag"].value is None


@pytest.mark.parametrize("delay", [0.0, 0.046, 0.095])
def test_encoders_alone_once_a_period_are_enough(plant, tmp_path, delay):
    rig = Rig(readings=1, delay=delay, friction=0.3, resolution=(1e-4, 0.00307))
    found = flaws_of(plant, tmp_path, rig, velocities=False)
    for joint, step in zip(found.joints.values(), rig.resolution, strict=True):
        assert joint["resolution"].value == pytest.approx(step, rel=1e-6)
        assert joint["reports_velocity"].value is False
    assert found.noise["theta"].value < 0.15 * 0.00307
    assert found.timing["delay"].value == pytest.approx(delay, abs=0.001)
    lowest, highest = found.joints["slider"]["dry_friction"].value
    assert 0.2 < lowest < 0.3 and 1.3 * 0.3 < highest < 0.6


@pytest.mark.thorough
def test_jitter_in_the_driver_shows_in_its_effect(plant, tmp_path):
    rig = Rig(readings=2, noise=(2e-5, 1e-3, 1e-4, 1e-3), delay=0.01, jitter=0.008)
    timing = flaws_of(plant, tmp_path, rig).timing
    assert timing["delay"].value == pytest.approx(0.01, abs=0.0015)
    assert 0.008 <= timing["jitter"].value <= 0.013


@pytest.mark.thorough
def test_a_lag_is_told_from_a_delay(plant, tmp_path):
    found = flaws_of(plant, tmp_path, Rig(readings=2, noise=NOISE, delay=0.004, lag=0.015))
    lowest, highest = found.joints["slider"]["lag"].value
    assert 0.01 < lowest < 0.015 < highest < 0.02
    assert found.timing["delay"].value == pytest.approx(0.004, abs=0.0015)
    assert found.joints["slider"]["dry_friction"].value[0] == 0


@pytest.mark.thorough
def test_a_spring_that_the_equations_lack_is_no_lag(plant, tmp_path):
    rig = Rig(readings=2, noise=NOISE, delay=0.013, spring=2.0)
    largest = rig.spring * np.abs(rig.run()[0][:, 1]).max()
    found = flaws_of(plant, tmp_path, rig)
    (note,) = found.notes
    assert note.startswith("the equations do not fit: the force on slider")
    assert largest <= found.joints["slider"]["unknown_force"].value <= 1.5 * largest
    assert found.timing["delay"].value == pytest.approx(0.013, abs=0.001)
    assert found.joints["slider"]["lag"].value is None


@pytest.mark.slow
def test_a_recording_in_lockstep_gives_the_true_delay(ros, tmp_path):
    joint = {"reports_velocity": False, "resolution": 1e-4}
    path, bag = lift(tmp_path, joint, {"delay": 0.01}).path, tmp_path / "bag"
    task = "task={goal: {height: 0.3}, weights: [1, 0.01], episodes: 1, steps: 100}"
    assert safempc("up", path, "--lockstep", "--record", bag, "--set", task).status == 0
    declared = Declared.read(path)
    found = identify(declared, [open_recording(bag, declared, Selection())])
    assert found.timing["delay"].value == pytest.approx(0.01, abs=0.001)


def test_a_rig_at_rest_shows_only_its_noise(plant, tmp_path):
    rig = Rig(seconds=8, noise=NOISE, excitation=0, friction=0.5, delay=0.03)
    found = flaws_of(plant, tmp_path, rig)
    assert [each.value for each in found.noise.values()] == pytest.approx(NOISE, rel=0.15)
    assert found.joints["slider"]["dry_friction"].value is None
    assert [each.value for each in found.timing.values()] == [None, None]


def test_the_lines_can_be_pasted_and_need_no_safe_set(tmp_path, capsys):
    from safempc_ros.cli import main

    rows, _ = Rig(seconds=8, readings=2, noise=NOISE, friction=0.5, delay=0.03).run()
    paths = [str(write_plant(tmp_path)), str(write_bag(tmp_path / "bag", states(rows)))]
    unstable = "--set", "backup={gain: [[9, 9, 0, 0]]}"
    assert main(["check", paths[0], *unstable]) != 0
    capsys.readouterr()
    assert main(["identify", *paths, *unstable]) == 0
    text = capsys.readouterr().out
    pasted = yaml.safe_load(text)
    assert [joint["name"] for joint in pasted["joints"]] == ["slider", "hinge"]
    assert pasted["joints"][0]["dry_friction"][0] < 0.5 < pasted["joints"][0]["dry_friction"][1]
    assert "declared 0.002" in text
    # Efforts act at once, so the file's own timing stands.
    assert pasted["timing"] == {"delay": 0, "jitter": 0.002}
    assert text.count("not determined: that takes the commands") == 2


@pytest.mark.slow
def test_the_real_double_pendulum():
    folder = shared_data("dfki_double_pendulum")
    result = safempc("identify", folder / "double.yaml", *sorted(folder.glob("143*/")))
    assert result.status == 0
    assert 0.006 < result.timing["delay"]["value"] < 0.013
    for joint in result.joints.values():
        assert joint["resolution"]["value"] == pytest.approx(25 / 65535, rel=1e-3)
        assert joint["dry_friction"]["value"][0] > 0


def test_the_real_pendulum():
    plant = ROOT / "examples/dfki_pendulum.yaml"
    result = safempc("identify", plant, shared_data("dfki_pendulum") / "pd_swing")
    assert result.joints["hinge"]["resolution"]["value"] == pytest.approx(191 / 65535, rel=1e-3)
    assert result.timing["delay"]["value"] is None


@pytest.mark.parametrize("factor", [370, -1])
def test_commands_in_another_unit_are_doubted(plant, tmp_path, factor):
    rows, sent = Rig(seconds=3, readings=2, noise=NOISE).run()
    bag = write_bag(tmp_path / "bag", states(rows) + commands(sent * [1, factor]))
    (note,) = identify(plant, [open_recording(bag, plant, Selection())]).notes
    assert "units" in note


def test_a_wild_stamp_or_value_changes_nothing(plant, tmp_path):
    rows, sent = Rig(seconds=4, readings=2, noise=NOISE, delay=0.01).run()
    rows[50, 1] = sent[90, 1] = 1e300
    wild = (1.0, *states(rows[:1] + np.eye(6)[0] * 3e8)[0][1:])
    bag = write_bag(tmp_path / "bag", [*states(rows), wild, *commands(sent)])
    found = identify(plant, [open_recording(bag, plant, Selection())])
    assert found.timing["delay"].value == pytest.approx(0.01, abs=0.001)
    assert found.notes == []
