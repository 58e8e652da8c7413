"""Starts nodes and commands from a process that has done their imports, which take a second."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from importlib import import_module
from multiprocessing.connection import wait

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "GPy",
        *(f"safempc_ros.commands.{name}" for name in ("identify", "learn", "replay", "sim", "up")),
        *(f"safempc_ros.nodes.{name}" for name in ("guard", "learner", "observer", "plant")),
        "safempc_ros.nodes.recorder",
    ]
)


def _end_with_the_test():
    multiprocessing.parent_process().join()
    os.kill(os.getpid(), signal.SIGINT)


def _main(module, arguments, environment, outputs):
    os.setsid()
    threading.Thread(target=_end_with_the_test, daemon=True).start()
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), descriptor)
    sys.argv = [module.rpartition(".")[2], *arguments]
    sys.exit(import_module(module).main())


class Fork:
    """Runs a module's `main` in a session of its own. It has the methods of `subprocess.Popen`."""

    def __init__(self, module, arguments, environment, stdout, stderr):
        orders = module, arguments, dict(environment), (stdout, stderr)
        self._process, self._lock = _SERVER.Process(target=_main, args=orders), threading.Lock()
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with self._lock:  # The status can be read only once.
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if self.poll() is None and not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
