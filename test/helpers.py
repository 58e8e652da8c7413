import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from forks import Fork

from safempc_ros.core.native.build import has_compiler
from safempc_ros.core.safety.tube import Start

ROOT = Path(__file__).parent.parent
OPTIMUM = 226.5
compiled = pytest.mark.compiled


def thorough(*values, **options):
    """A case that the default run leaves out."""
    return pytest.param(*values, marks=pytest.mark.thorough, **options)


def slow(*values):
    """A case that CI leaves out too."""
    return pytest.param(*values, marks=pytest.mark.slow)


def _forked(arguments, timeout):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        child = Fork("safempc_ros.cli", arguments, os.environ, *outputs)
        try:
            status = child.wait(timeout)
        finally:
            child.kill()
        return subprocess.CompletedProcess(arguments, status, *map(Path.read_text, outputs))


def safempc(*arguments, timeout=400, **options):
    """Run a command with --json. No command may end in a traceback."""
    arguments = [*map(str, arguments), "--json"]
    # Options such as `env` bear on the imports, and a pool of processes needs a proper exit.
    if options or arguments[0] in ("campaign", "paper"):
        command = [sys.executable, "-m", "safempc_ros", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    else:
        done = _forked(arguments, timeout)
    assert "Traceback" not in done.stderr, done.stderr
    assert options or not ("no compiled kernel" in done.stderr and has_compiler()), done.stderr
    return SimpleNamespace(status=done.returncode, text=done.stderr, **json.loads(done.stdout))


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the {name} recordings are not on this machine")
    return path


def rig_file(name):
    return ROOT / "rigs" / f"{name}.yaml"


def total(episodes, key):
    return sum(episode[key] for episode in episodes)


def breach_rate(episodes):
    return total(episodes, "tube_breaches") / sum(
        each["modes"].count("planned") for each in episodes
    )


def start_at(system, state, held=None):
    held, error = system.backup.rest_input if held is None else held, system.noise_shape
    return Start(system.augment(np.array(state, dtype=float), held), error, held, error)


def wait_for(condition, seconds=60, what="a condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def survivors(processes, seconds=10):
    alive = psutil.wait_procs(processes, timeout=seconds)[1]
    return [each for each in alive if each.status() != psutil.STATUS_ZOMBIE]
