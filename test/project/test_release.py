"""What release 0.1 offered, and the files that it wrote, in `release_0_1`. Never change those."""

import argparse
import importlib
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from helpers import ROOT, safempc

from safempc_ros import Simulation, load_model, load_plant
from safempc_ros.bringup.interfaces import PARAMETERS, TOPICS
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.store import Store

RELEASE = ROOT / "test/project/release_0_1"
SURFACE = yaml.safe_load((RELEASE / "surface.yaml").read_text())
REFERENCE = (ROOT / "docs/reference.md").read_text()


def test_a_users_program_still_runs(tmp_path):
    output = subprocess.check_output(
        [sys.executable, RELEASE / "program.py", tmp_path], text=True, timeout=300
    )
    assert output.split()[-1] == "done"


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_every_flag_remains(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"safempc_ros.commands.{command}").add_arguments(parser)
    offered = {"--json", *re.findall(r"--[\w-]+", parser.format_help())}
    assert set(SURFACE["flags"][command]) <= offered


def test_every_topic_and_parameter_remains():
    assert SURFACE["topics"].items() <= {name: each.type for name, each in TOPICS.items()}.items()
    for node, defaults in SURFACE["parameters"].items():
        for name, default in defaults.items():
            assert type(PARAMETERS[node][name].default) is type(default), (node, name)


def test_every_plant_key_and_launch_argument_remains():
    for title, names in (("Plant file", "plant_keys"), ("Launch arguments", "launch_arguments")):
        section = REFERENCE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]
        assert set(SURFACE[names]) <= set(re.findall(r"`([^`]+)`", section))
    assert all((ROOT / "launch" / name).exists() for name in SURFACE["launch_files"])


@pytest.mark.parametrize("name", SURFACE["messages"])
def test_messages_only_gain_fields_at_their_end(name):
    lines = [" ".join(line.split("#")[0].split()) for line in (ROOT / name).read_text().split("\n")]
    fields = [line for line in lines if line and "=" not in line]
    assert fields[: len(SURFACE["messages"][name])] == SURFACE["messages"][name]


def test_every_executable_remains(ros):
    built = re.search(r"foreach\(node (.*?)\)", (ROOT / "CMakeLists.txt").read_text(), re.DOTALL)
    assert set(SURFACE["executables"]) <= set(built[1].split())
    special = {"safempc": "cli", "controller": "nodes.controller.node"}
    for name in SURFACE["executables"]:
        module = importlib.import_module("safempc_ros." + special.get(name, f"nodes.{name}"))
        assert callable(module.main)


@pytest.mark.parametrize(
    ("name", "transitions"), [("cartpole", 150), ("pendulum", 175), ("arm", 150), ("delayed", 150)]
)
def test_models_and_stores_still_open_and_control(tmp_path, name, transitions):
    folder = shutil.copytree(RELEASE / name, tmp_path / name)
    plant = load_plant(folder / "plant.yaml")
    store = Store(folder, plant.system)
    stored, model = store.load()
    store.close()
    assert (len(stored), store.episodes) == (transitions, 3)
    assert model.version == load_model(plant.system, folder / "model.npz").version > 0
    summary = next(Simulation(plant, model=model).episodes(1)).summary(plant.system)
    assert summary["violations"] == 0
    assert summary["modes"].count("planned") >= 45
    verdict = Learner(plant.system, model, stored.values()).retrain()
    assert verdict.model is not None, verdict.reason


# What the release's own first episode cost with each model. With none it cost 383, 34 and 401.
@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("cartpole", 266.2),
        ("arm", 4.83),
        ("delayed", 282.2),
    ],
)
def test_an_old_model_controls_as_well_as_it_did(name, cost):
    plant = load_plant(RELEASE / name / "plant.yaml")
    model = load_model(plant.system, RELEASE / name / "model.npz")
    episode = next(Simulation(plant, model=model).episodes(1))
    assert episode.summary(plant.system)["cost"] <= 1.1 * cost


def test_a_recorded_run_still_opens(tmp_path):
    folder = shutil.copytree(RELEASE / "recorded", tmp_path / "copy")
    system = load_plant(folder / "plant.yaml").system
    assert len(Store(folder / "store", system).load()[0]) == 31
    result = safempc("replay", folder / "run.mcap.zstd", "--report", tmp_path / "report.html")
    (episode,) = result.episodes
    assert (result.status, len(episode["inputs"]), result.unchecked) == (0, 25, 0)
    np.testing.assert_allclose(episode["cost"], 0.007001587710349708, rtol=1e-9)
    assert safempc("check", folder / "plant.yaml").status == 0
