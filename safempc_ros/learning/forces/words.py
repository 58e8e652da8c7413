"""What a verdict says of the unknown forces."""

from math import ceil, floor, log10

import numpy as np

from ...core.arrays import TINY, Array
from ...core.safety.system import System
from ..filtering import velocity_effects
from ..judging.plausibility import force_scales
from .fit import ADVISED, MATERIAL, Found

#: How the finding on a force begins.
FORCE_FOUND = "learned an unknown"
_ARGUMENTS = ("position", "speed", "input")
# A curve is named if it swings by this share of the force's size.
_NAMED = 0.25
_MOST_JOINTS = 3
# Noise is named from this share of a force's scale on.
_LARGE_NOISE = 0.05


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (floor(log10(value)) - 1)
    return float(f"{ceil(value / unit) * unit:.2g}")


def _noun(system: System, joint: int) -> str:
    return "force" if joint in system.family.driven else "acceleration"


def _line(system: System, joint: int, size: float) -> str:
    return f"`unknown_{_noun(system, joint)}: {_rounded_up(ADVISED * size):g}`"


def lines_to_add(system: System, sizes: Array) -> str:
    """The plant file's keys for forces of these sizes, for the joints that have one."""
    return ", ".join(
        f"{_line(system, joint, sizes[joint])} to the joint of {system.state_names[2 * joint]}"
        for joint in np.flatnonzero(sizes > 0).tolist()
    )


def _nature(found: Found, joint: int) -> str:
    assert found.force is not None
    size, swings = found.repeating[joint], np.ptp(found.force.mean[joint], axis=1)
    if found.noisy[joint] > size:
        return "that mostly does not repeat"
    named = [name for name, swing in zip(_ARGUMENTS, swings, strict=True) if swing > _NAMED * size]
    return f"that follows its {' and '.join(named)}" if named else "that is constant"


def _described(system: System, found: Found, joint: int) -> str:
    size, name = found.size[joint], system.state_names[2 * joint]
    return f"{_noun(system, joint)} of up to {size:.2g} on {name} {_nature(found, joint)}"


def force_warnings(system: System, found: Found) -> list[str]:
    """One for each of the largest forces that the plant file lacks, and one for all others."""
    sizes = found.size * found.undeclared
    joints = np.argsort(-sizes / force_scales(system))[: (sizes > 0).sum()]
    warnings = [
        f"the equations lack {'a' if joint in system.family.driven else 'an'} "
        f"{_described(system, found, joint)}: "
        f"add {_line(system, joint, sizes[joint])} to its joint"
        for joint in joints[:_MOST_JOINTS]
    ]
    sizes[joints[:_MOST_JOINTS]] = 0.0
    return warnings + [f"also add {lines_to_add(system, sizes)}"] * bool(sizes.any())


def noise_warnings(system: System, jumps: Array) -> list[str]:
    """One for the largest of the states' random jumps that no force stands for, if it is large."""
    changes, effects = jumps[1::2], np.abs(velocity_effects(system))
    # The plant file's set was tried with whatever its declared forces do to any joint.
    declared = system.family.radius[system.family.unknown]
    beyond = (changes - effects @ declared) / (effects.diagonal() + TINY)
    sizes, shares = declared + beyond, beyond / force_scales(system)
    if shares[joint := int(shares.argmax())] <= _LARGE_NOISE:
        return []
    name, line = system.state_names[2 * joint + 1], _line(system, joint, sizes[joint])
    return [
        f"{name} jumps at random by up to {changes[joint]:.2g} a step, which the plant file's "
        f"safe set was not tried with: add {line} to its joint"
    ]


def force_finding(system: System, found: Found) -> str:
    """The largest of the forces that are within their bounds. Empty if none is material."""
    shares = found.size * ~found.undeclared / force_scales(system)
    count = int((shares > MATERIAL).sum())
    if not count:
        return ""
    others = f", and smaller ones on {count - 1} more" * (count > 1)
    return f"{FORCE_FOUND} {_described(system, found, int(shares.argmax()))}{others}"


def push_warning(system: System, sizes: Array, dropped: int) -> str:
    """For an alarm that later data does not explain. `sizes` are the forces that raised it."""
    family, shares = system.family, sizes / force_scales(system)
    sizes = sizes * (shares == shares.max())
    advice = f"add {lines_to_add(system, sizes)}"
    if family.radius[family.unknown][shares.argmax()]:
        # A declared force that comes only now and then is learned to be absent.
        advice = "give the equations a parameter for it that `varies`"
    return (
        f"what raised the alarm has not come again, and the {dropped} transitions up to it are "
        f"left out; if it may return, {advice}"
    )
