"""Shares the machine among pytest's workers: a test that is marked `alone` has it to itself."""

import fcntl
import os
from pathlib import Path

import pytest

# A test that runs pytest itself already has its turn.
_NESTED = "PYTEST_CURRENT_TEST" in os.environ


def _is_alone(item):
    skipped = item.get_closest_marker("skip") or any(
        each.args[0] for each in item.iter_markers("skipif")
    )
    return bool(item.get_closest_marker("alone")) and not skipped


def _place(item):
    return _is_alone(item), not item.get_closest_marker("install"), "ros" not in item.fixturenames


class Turns:
    """A plugin. Its two locks are on files that every worker has."""

    def __init__(self):
        self._gate = os.open(__file__, os.O_RDONLY)
        self._machine = os.open(Path(__file__).parent, os.O_RDONLY)
        self._kept = False

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        """Those that are alone go last and in a row, when the others have filled the caches.

        The rest stay with their file and its fixtures. The longest begin first.
        """
        if "PYTEST_XDIST_WORKER" in os.environ:
            items.sort(key=_place)
            for item in items:
                group = "alone" if _is_alone(item) else item.nodeid.partition("::")[0]
                item.add_marker(pytest.mark.xdist_group(group))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_protocol(self, item, nextitem):
        if _NESTED:
            return (yield)
        if not self._kept:
            # The gate keeps others from slipping in while one waits for the whole machine.
            fcntl.flock(self._gate, fcntl.LOCK_EX)
            fcntl.flock(self._machine, fcntl.LOCK_EX if _is_alone(item) else fcntl.LOCK_SH)
            fcntl.flock(self._gate, fcntl.LOCK_UN)
        try:
            return (yield)
        finally:
            self._kept = _is_alone(item) and nextitem is not None and _is_alone(nextitem)
            if not self._kept:
                fcntl.flock(self._machine, fcntl.LOCK_UN)
