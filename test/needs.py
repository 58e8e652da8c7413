"""What a machine may lack. A test then skips, unless SAFEMPC_TEST_REQUIRES names it, as CI does."""

import importlib
import os

import pytest


def lacking(name, reason):
    if name in os.environ.get("SAFEMPC_TEST_REQUIRES", "").split():
        pytest.fail(f"{reason}, and SAFEMPC_TEST_REQUIRES names {name}", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def imported(name, module):
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        lacking(name, f"{error.name} is not installed")


def arm_package(module):
    """A module of the extra `arm-tests`."""
    return imported("arms", module)
