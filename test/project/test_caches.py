"""A cache entry that is cut or garbled is built again, and a whole one is not."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import ROOT, compiled

from safempc_ros import load_plant
from safempc_ros.checksums import is_whole, read_checked, seal_folder, write_checked
from safempc_ros.files import cache_dir, one_maker
from safempc_ros.simulators.sandbox import Gazebo

DAMAGES = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "other": lambda data: b"{}",
    "one bit": lambda data: data[:9] + bytes([data[9] ^ 1]) + data[10:],
}


def damage(path, how="cut"):
    """By a new file, since this process may have mapped the old one."""
    data = DAMAGES[how](path.read_bytes())
    path.unlink()
    path.write_bytes(data)


def python(program, cache):
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"SAFEMPC_CACHE": str(cache)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("how", DAMAGES)
def test_any_change_to_a_file_or_a_folder_is_found(tmp_path, how):
    path = tmp_path / "inner" / "entry"
    write_checked(path, b"some content of an entry")
    assert not is_whole(tmp_path)
    seal_folder(tmp_path)
    assert (read_checked(path), is_whole(tmp_path)) == (b"some content of an entry", True)
    assert read_checked(Path(shutil.copy(path, tmp_path / "renamed"))) is None
    damage(path, how)
    assert (read_checked(path), is_whole(tmp_path)) == (None, False)
    path.unlink()
    assert (read_checked(path), is_whole(tmp_path)) == (None, False)


@compiled
def test_a_cut_library_is_compiled_again(tmp_path):
    program = (
        "from safempc_ros.core.native.build import load\n"
        "print(load('test', lambda: print('built') or 'int seven(void) { return 7; }').seven())"
    )
    assert python(program, tmp_path).split() == ["built", "7"]
    damage(next(tmp_path.glob("native/*.so")))
    assert python(program, tmp_path).split() == ["built", "7"]
    assert python(program, tmp_path).split() == ["7"]


def test_a_maker_that_never_ends_is_not_waited_for(tmp_path):
    with one_maker(tmp_path / "entry"):
        with one_maker(tmp_path / "entry", patience=0.1):
            (tmp_path / "entry").write_text("made")
        assert (tmp_path / "entry.lock").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["entry"]


@compiled
def test_processes_that_start_together_compile_a_library_once(tmp_path):
    program = (
        "import time\nfrom safempc_ros.core.native.build import load\n"
        "load('test', lambda: time.sleep(2) or print('built') or 'int seven;')"
    )
    with ThreadPoolExecutor() as pool:
        printed = pool.map(python, [program] * 3, [tmp_path] * 3)
    assert "".join(printed).split() == ["built"]


@pytest.mark.thorough
def test_a_garbled_safe_set_is_found_again(tmp_path, monkeypatch):
    path = ROOT / "test/plants/files/hoist.yaml"
    usual = load_plant(path).settings.derived
    (tmp_path / "native").symlink_to(cache_dir() / "native")
    monkeypatch.setenv("SAFEMPC_CACHE", str(tmp_path))
    load_plant(path)
    (entry,) = tmp_path.glob("plants/*")
    damage(entry, "other")
    assert load_plant(path).settings.derived == usual
    rebuilt = entry.stat().st_ino
    assert load_plant(path).settings.derived == usual
    assert entry.stat().st_ino == rebuilt


class Copying(Gazebo):
    """Its compiler copies the source."""

    name = "harmonic"

    def command(self, script, folder):
        return ["sh", "-c", script]

    def environment(self, folder):
        return dict(os.environ)

    def compiler(self, arguments):
        return "cp harmonic.cc bridge.so"


def test_a_cut_gazebo_plugin_is_compiled_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SAFEMPC_CACHE", str(tmp_path))
    gazebo = Copying()
    whole = gazebo.plugin().read_bytes()
    damage(gazebo.plugin())
    assert gazebo.plugin().read_bytes() == whole
    assert capsys.readouterr().err.count("compiling") == 2


@pytest.mark.slow
def test_cut_messages_are_built_again(ros, tmp_path):
    import safempc_ros.msg

    place, built = Path(safempc_ros.msg.__file__), cache_dir() / "messages"
    if not place.is_relative_to(built):
        pytest.skip("the messages come from a colcon workspace")
    name = place.relative_to(built).parts[0]
    copy = shutil.copytree(built / name, tmp_path / "messages" / name)
    program = (
        "from rclpy.serialization import serialize_message\n"
        "from safempc_ros.nodes.common.endpoints import message\n"
        "serialize_message(message('status'))"
    )
    assert "building" not in python(program, tmp_path)
    damage(min(copy.glob("lib/*.so")))
    assert "building" in python(program, tmp_path)
    assert "building" not in python(program, tmp_path)
