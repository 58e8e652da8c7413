"""Names the slips in a plant file that would otherwise pass, or fail far from their cause."""

import math
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import casadi as ca

from ..errors import InputError
from .variables import Document, Variables, vector

# Bounds of 3.15 or 3.2 are a rounded half turn, and mean no limit on purpose.
_HALF_TURN = 1.02 * math.pi


def call_with_symbols(function: Callable[..., Any], *symbols: Any) -> Any:
    """Call the user's equations, and refuse them if they take a symbol for a number.

    CasADi turns a symbol into NaN without a word, and `math.copysign` even hides that.
    """
    inside, misuses = [""], []

    def watch(frame: FrameType, event: str, called: Any) -> None:
        if event.startswith("c_") and getattr(called, "__module__", None) == "math":
            inside[0] = called.__name__ if event == "c_call" else ""
        elif event == "call" and frame.f_code.co_name == "__float__" and frame.f_back:
            value, caller = frame.f_locals.get("self"), frame.f_back
            if isinstance(value, ca.SX) and not value.is_constant():
                misuses.append((inside[0], caller.f_lineno))

    earlier = sys.getprofile()
    # cProfile's hook could not be put back, so under it nothing is watched.
    watching = earlier is None or callable(earlier)
    if watching:
        sys.setprofile(watch)
    try:
        result = function(*symbols)
    except RuntimeError as error:
        if "truth value" not in str(error):
            raise
        raise InputError(
            "it compares a symbol, as `if`, `max` and `min` do. Use casadi.fmax, casadi.fmin or "
            "casadi.tanh"
        ) from None
    finally:
        if watching:
            sys.setprofile(earlier)
    for name, line in misuses:
        if name:
            remedy = f"casadi.{name}" if hasattr(ca, name) else "CasADi's functions"
            raise InputError(f"line {line} gives a symbol to math.{name}. Use {remedy}")
        raise InputError(
            f"line {line} turns a symbol into a number, as float() and NumPy's arrays of numbers "
            "do. Use lists, casadi.vertcat and casadi.blockcat"
        )
    return result


def doubts(document: Document) -> list[str]:
    """What is allowed, but probably not meant."""
    names = Variables(document).states
    setpoint, found = vector(document["backup"]["setpoint"], names, "backup.setpoint"), []
    for joint, name, centre in zip(document["joints"], names[::2], setpoint[::2], strict=True):
        for section in ("constraints", "safe_set") if joint["wrap"] else ():
            ends = document[section]["bounds"].get(name, ())
            if idle := [end for end in ends if _HALF_TURN < abs(end - centre) < math.inf]:
                found.append(
                    f"{section}.bounds.{name}: {idle[-1]:g} is over half a turn from {centre:g}, "
                    "which the first reading of a joint that wraps cannot show. Is it in degrees? "
                    f"That would be {math.radians(idle[-1]):.3g} rad"
                )
    return found
