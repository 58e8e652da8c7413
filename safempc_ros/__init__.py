"""Learning model predictive control with a certified way back to a safe set.

The names in `__all__` are the public Python interface. Everything else may change.
"""

from importlib import import_module
from typing import Any

# Imported on first use, so that the nodes can pin BLAS threads before NumPy loads.
_HOMES = {
    "InputError": "errors",
    "Objective": "core.planning.objectives",
    "SafeMpc": "loop.safe_mpc",
    "SafeMpcError": "errors",
    "SafetyFilter": "loop.safe_mpc",
    "Simulation": "loop.simulation",
    "Simulator": "plants.simulator",
    "load_model": "learning.storage.model_format",
    "load_plant": "plants.loader",
    "predict": "loop.safe_mpc",
    "save_model": "learning.storage.model_format",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
