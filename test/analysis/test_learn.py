"""Learning from bags that this package did not write."""

import numpy as np
import pytest
from helpers import ROOT, safempc, shared_data, thorough
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from safempc_ros import InputError, Simulator, load_plant
from safempc_ros.analysis.bag import Bag
from safempc_ros.analysis.measured.extraction import extract
from safempc_ros.analysis.measured.log import Selection
from safempc_ros.analysis.typestore import typestore

TYPES = typestore().types
STATE, ARRAY = "sensor_msgs/msg/JointState", "std_msgs/msg/Float64MultiArray"
REAL = ROOT / "examples/dfki_pendulum.yaml"


@pytest.fixture(scope="module")
def plant():
    return load_plant("pendulum")


def write(
    path,
    plant,
    storage="MCAP",
    compression="NONE",
    stamps=True,
    commands=False,
    skip=(),
    prefix="",
    seconds=20,
):
    """A noise-free pendulum at 200 Hz, among other joints."""
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage])
    writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    simulator, rng = Simulator(plant), np.random.default_rng(0)
    with writer:
        states = writer.add_connection(f"{prefix}/joint_states", STATE, typestore=typestore())
        sent = writer.add_connection(
            f"{prefix}/effort_controller/commands", ARRAY, typestore=typestore()
        )
        for k in range(200 * seconds):
            time = 10**18 + k * 5_000_000
            simulator.run_until(k * 0.005)
            if k % 10 == 0:
                applied = plant.system.backup(
                    plant.system.augment(
                        simulator.state + rng.uniform(-0.1, 0.1, 2), simulator.acting
                    )
                )
                simulator.command(applied)
                if commands:
                    command = TYPES[ARRAY](TYPES["std_msgs/msg/MultiArrayLayout"]([], 0), applied)
                    writer.write(sent, time, typestore().serialize_cdr(command, ARRAY))
            header = TYPES["std_msgs/msg/Header"](
                TYPES["builtin_interfaces/msg/Time"](*divmod(time * stamps, 10**9)), ""
            )
            theta, omega = simulator.state
            effort = np.zeros(0) if commands else np.array([7, applied[0]])
            for names in (["wheel", "hinge"], ["gripper", "finger"])[: 2 * (k not in skip)]:
                state = TYPES[STATE](
                    header, names, np.array([7, theta]), np.array([7, omega]), effort
                )
                writer.write(states, time, typestore().serialize_cdr(state, STATE))
    return path


def check(path, plant):
    """Every transition must be the true plant's. Returns their number and the bag's notes."""
    ((_, transitions, _, notes),), _, delay = extract(plant, [path], [], Selection())
    assert delay == plant.system.prior.delay
    family, parameters = plant.system.family, plant.system.family.values.copy()
    parameters[: len(plant.truth)] = plant.truth
    truth = family.dynamics.step(transitions.point, parameters)[:, : family.dynamics.outputs]
    np.testing.assert_allclose(transitions.following, truth, atol=1e-4)
    return len(transitions), notes


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"storage": storage, "compression": mode}
            for storage in ("MCAP", "SQLITE3")
            for mode in ("NONE", "FILE", "MESSAGE")
        ),
        {"compression": "STORAGE"},
        {"stamps": False},
        {"commands": True, "prefix": "/lab/robot"},
    ],
    ids=str,
)
def test_bags_as_they_come(tmp_path, plant, options):
    bag = write(tmp_path / "bag", plant, seconds=3, **options)
    assert check(bag, plant) == (59, [])
    (bag / "metadata.yaml").unlink()
    assert "metadata.yaml" in check(bag, plant)[1][0]
    assert check(next(bag.iterdir()), plant) == (59, [])


def test_no_transition_crosses_a_gap(tmp_path, plant):
    assert (
        50
        <= check(
            write(tmp_path / "bag", plant, seconds=3, skip=[*range(102, 107), *range(300, 333)]),
            plant,
        )[0]
        <= 55
    )


def test_a_declared_delay_shifts_the_input(tmp_path):
    delayed = load_plant("pendulum", {"timing.delay": 0.02})
    assert check(write(tmp_path / "bag", delayed, seconds=3, commands=True), delayed)[0] >= 55


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_cut_off_by_a_power_loss_gives_what_is_there(tmp_path, plant, storage):
    bag = write(tmp_path / "bag", plant, storage, seconds=60)
    file = next(bag.glob("bag*"))
    file.write_bytes(file.read_bytes()[: int(0.6 * file.stat().st_size)])
    count, notes = check(bag, plant)
    assert 200 < count < 1000
    assert "cut off" in notes[0]
    assert "messages are missing" in notes[1]


def test_other_joints_are_listed_when_ours_are_absent(tmp_path, plant, cartpole):
    with pytest.raises(
        InputError, match=r"/joint_states.*\['finger', 'gripper', 'hinge', 'wheel'\]"
    ):
        extract(cartpole, [write(tmp_path / "bag", plant, seconds=1)], [], Selection())


@pytest.mark.parametrize(
    "name", ["mcap/wbag", "mcap/reindex_test_bags/multiple_files", "sqlite3/talker"]
)
def test_the_real_recorders_bags_are_read_whole_and_listed(tmp_path, name):
    path = shared_data("rosbag2") / name
    bag = Bag(path)
    times = [raw.time for raw in bag]
    assert len(times) > 10
    assert not any("messages are missing" in note or "cut off" in note for note in bag.notes)
    for arguments in (
        ["replay", path],
        ["learn", "pendulum", path, "--output", tmp_path / "model.npz"],
    ):
        result = safempc(*arguments)
        assert result.status == 2
        assert all(topic in result.text for topic, _ in bag.topics)


def test_a_file_that_is_no_bag_is_refused(tmp_path):
    (tmp_path / "notes.mcap").write_text("not a recording")
    for path in (tmp_path / "notes.mcap", tmp_path / "absent"):
        assert safempc("replay", path).status == 2


def test_data_that_cannot_be_calibrated_gives_no_model(tmp_path, plant):
    bag = write(tmp_path / "bag", plant)
    result = safempc(
        "learn", "pendulum", bag, "--output", tmp_path / "model.npz", "--set", "planner.beta=0.001"
    )
    assert result.status == 1
    assert "cannot be calibrated" in result.verdict
    assert not (tmp_path / "model.npz").exists()


@pytest.mark.parametrize("name", [thorough("ilqr"), thorough("energy_shaping"), "pd_swing"])
def test_the_real_pendulum(tmp_path, name):
    """The prior's error here is the velocity signal's noise, which an unbiased model keeps."""
    result = safempc(
        "learn", REAL, shared_data("dfki_pendulum") / name, "--output", tmp_path / "model.npz"
    )
    assert result.status == 0
    assert result.coverage >= 0.98
    for state, error in result.model_rmse.items():
        assert error <= 1.02 * result.prior_rmse[state]
    assert "teaches nothing" in result.verdict
