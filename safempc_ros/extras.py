"""Imports what only an optional extra installs."""

import os
import subprocess
import sys
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from types import ModuleType

from .errors import InputError

#: `scripts/environment` sets this to a program that installs the extra given as its argument.
INSTALLER = "SAFEMPC_INSTALLER"


def optional(module: str, extra: str) -> ModuleType:
    """The module. Under the checkout's scripts it is installed first if it is missing."""
    if find_spec(module) is None and (installer := os.environ.get(INSTALLER)):
        subprocess.run([installer, extra], stdout=sys.stderr, check=False)
        # Pinocchio's wheels put their folder on the path with a .pth file, which is read at start.
        site = import_module("site")
        for folder in site.getsitepackages():
            site.addsitedir(folder)
        invalidate_caches()
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module} ({error}). Install it with: pip install 'safempc_ros[{extra}]'"
        ) from None
