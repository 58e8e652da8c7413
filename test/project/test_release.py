"""What each release offered, and the files that it wrote, in `release_*`. Never change those."""

import argparse
import importlib
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from helpers import ROOT, safempc
from loops import KEEPS_ITS_SET

from safempc_ros import Simulation, load_model, load_plant
from safempc_ros.analysis.replay import replay
from safempc_ros.bringup.interfaces import PARAMETERS, TOPICS
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.storage.store import Store
from safempc_ros.studies.paper.schedule import perform, plan_runs

FIRST, SECOND = RELEASES = sorted((ROOT / "test/project").glob("release_*"))
REFERENCE = (ROOT / "docs/reference.md").read_text()


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return yaml.safe_load((release / "surface.yaml").read_text())


def test_a_users_program_still_runs(release, tmp_path):
    output = subprocess.check_output(
        [sys.executable, release / "program.py", tmp_path], text=True, timeout=300
    )
    assert output.split()[-1] == "done"


def test_every_flag_remains(surface):
    for command, flags in surface["flags"].items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"safempc_ros.commands.{command}").add_arguments(parser)
        assert set(flags) <= {"--json", *re.findall(r"--[\w-]+", parser.format_help())}, command


def test_every_topic_and_parameter_remains(surface):
    assert surface["topics"].items() <= {name: each.type for name, each in TOPICS.items()}.items()
    for node, defaults in surface["parameters"].items():
        for name, default in defaults.items():
            assert type(PARAMETERS[node][name].default) is type(default), (node, name)


def test_every_plant_key_and_launch_argument_remains(surface):
    for title, names in (("Plant file", "plant_keys"), ("Launch arguments", "launch_arguments")):
        section = REFERENCE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]
        assert set(surface[names]) <= set(re.findall(r"`([^`]+)`", section))
    assert all((ROOT / "launch" / name).exists() for name in surface["launch_files"])


def test_messages_only_gain_fields_at_their_end(surface):
    for name, released in surface["messages"].items():
        text = (ROOT / name).read_text()
        lines = [" ".join(line.split("#")[0].split()) for line in text.split("\n")]
        fields = [line for line in lines if line and "=" not in line]
        assert fields[: len(released)] == released, name


def test_every_executable_remains(ros, surface):
    built = re.search(r"foreach\(node (.*?)\)", (ROOT / "CMakeLists.txt").read_text(), re.DOTALL)
    assert set(surface["executables"]) <= set(built[1].split())
    special = {"safempc": "cli", "controller": "nodes.controller.node"}
    for name in surface["executables"]:
        module = importlib.import_module("safempc_ros." + special.get(name, f"nodes.{name}"))
        assert callable(module.main)


@pytest.mark.parametrize(
    ("name", "transitions", "episodes"),
    [
        ("release_0_1/cartpole", 150, 3),
        ("release_0_1/pendulum", 175, 3),
        ("release_0_1/arm", 150, 3),
        ("release_0_1/delayed", 150, 3),
        ("release_0_2/cartpole", 155, 3),
        ("release_0_2/arm", 158, 3),
        ("release_0_2/rough", 196, 2),
    ],
)
def test_models_and_stores_still_open_and_control(tmp_path, name, transitions, episodes):
    folder = shutil.copytree(FIRST.parent / name, tmp_path / name)
    # One search for a new safe set is enough, since each takes long.
    changes = {} if name == "release_0_2/cartpole" else KEEPS_ITS_SET
    plant = load_plant(folder / "plant.yaml", changes)
    store = Store(folder, plant.system)
    stored, model = store.load()
    store.close()
    assert (len(stored), store.episodes) == (transitions, episodes)
    assert model.version == load_model(plant.system, folder / "model.npz").version > 0
    summary = next(Simulation(plant, model=model).episodes(1)).summary(plant.system)
    assert summary["violations"] == 0
    assert summary["modes"].count("planned") >= 45
    verdict = Learner(plant.system, model, stored.values()).retrain()
    assert verdict.model is not None, verdict.reason


@pytest.mark.parametrize("name", ["cartpole", "arm"])
def test_a_shipped_plants_name_opens_what_was_stored_for_it(release, tmp_path, name):
    store = Store(shutil.copytree(release / name, tmp_path / name), load_plant(name).system)
    stored, model = store.load()
    store.close()
    assert len(stored) >= 150
    assert model.version == 3


# What the release's own first episode cost with each model.
@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("release_0_1/cartpole", 266.2),
        ("release_0_1/arm", 4.83),
        ("release_0_1/delayed", 282.2),
        ("release_0_2/cartpole", 265.1),
        ("release_0_2/arm", 3.5),
    ],
)
def test_an_old_model_controls_as_well_as_it_did(name, cost):
    plant = load_plant(FIRST.parent / name / "plant.yaml")
    model = load_model(plant.system, FIRST.parent / name / "model.npz")
    episode = next(Simulation(plant, model=model).episodes(1))
    assert episode.summary(plant.system)["cost"] <= 1.1 * cost


def test_a_recorded_run_still_opens(tmp_path):
    folder = shutil.copytree(FIRST / "recorded", tmp_path / "copy")
    system = load_plant(folder / "plant.yaml").system
    assert len(Store(folder / "store", system).load()[0]) == 31
    result = safempc("replay", folder / "run.mcap.zstd", "--report", tmp_path / "report.html")
    (episode,) = result.episodes
    assert (result.status, len(episode["inputs"]), result.unchecked) == (0, 25, 0)
    np.testing.assert_allclose(episode["cost"], 0.007001587710349708, rtol=1e-9)
    assert safempc("check", folder / "plant.yaml").status == 0


@pytest.mark.parametrize("name", ["cartpole", "arm", "rough"])
def test_a_bag_of_the_second_release_replays_with_the_same_episodes(name):
    result = replay(SECOND / name / "run.mcap.zstd", {})
    assert result.passed
    assert result.counts["unchecked"] == 0
    expected = json.loads((SECOND / name / "episodes.json").read_text())
    for found, episode in zip(result.episodes, expected, strict=True):
        assert (found["modes"], found["violations"]) == (episode["modes"], episode["violations"])
        assert found["cost"] == pytest.approx(episode["cost"], rel=1e-9)


def test_stored_experiment_runs_are_reused(tmp_path):
    folder = shutil.copytree(SECOND / "paper", tmp_path / "paper")
    runs = [run for run in plan_runs(quick=True) if run.path(folder).exists()]
    stored = [json.loads(run.path(folder).read_text()) for run in runs]
    assert len(runs) == 6
    assert perform(runs, folder, jobs=1) == stored
