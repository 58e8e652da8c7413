"""Effects that a plant file's equations lack. Each adds to every input, up to a bound."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml
from true_plant import PARTS, Array, Rig

# Each gives a share of its bound, from the joint's position and speed and from its input. The
# position is in lengths of the move, and the input in bounds from the one that holds the start.
EFFECTS = {
    "offset": "1",
    "spring": "-ca.tanh(q)",
    "cogging": "ca.sin(4 * ca.pi * q)",
    "drag": "-v * ca.fabs(v) / (0.25 + v * v)",
    "dead_band": "-ca.tanh(u)",
    "gusts": "0",
}
#: How much larger than the effect it is declared, where it is.
MARGIN = 1.25
_EQUATIONS = """import runpy
import casadi as ca
_rate = runpy.run_path({path!r})[{name!r}]

def rate(x, inputs, p):
    acting = []
    for i, (k, home, length, rest, bound) in enumerate({joints!r}):
        q, v, u = (x[2 * k] - home) / length, x[2 * k + 1] / length, (inputs[i] - rest) / bound
        acting.append(inputs[i] + p["effect"] * bound * ({effect}))
    return _rate(x, acting, p)
"""


class _Gusty:
    """Adds a new random force to each period's input, after the controller has chosen it."""

    def __init__(self, rig: Rig, bounds: Array, seed: int) -> None:
        self.part, self.bounds = rig.part, bounds
        self.rng, self.calls = np.random.default_rng(seed), 0

    def __call__(self, state: Array, acting: Any, sent: Array) -> Any:
        if self.calls % PARTS == 0:
            self.force = self.bounds * self.rng.uniform(-1, 1, len(self.bounds))
        self.calls += 1
        return self.part(state, acting, sent + self.force)


def _bounds(rig: Rig, size: float) -> Array:
    return size * np.ptp(rig.u_bounds, axis=0) / 2


def with_effect(rig: Rig, effect: str, size: float, seed: int, folder: Path) -> Rig:
    """The rig with an effect of at most `size` of half of each input's range.

    Its plant file is written to the folder, and has the effect's factor as a parameter to learn.
    """
    bounds, rest = _bounds(rig, size), rig.holding(rig.truth, rig.start)
    lengths = abs(rig.goal - rig.start)
    joints = [
        (k, float(rig.start[2 * k]), float(lengths[2 * k]) or 1.0, float(holding), float(bound))
        for k, holding, bound in zip(rig.driven, rest, bounds, strict=True)
    ]
    source, name = rig.file["dynamics"]["function"].split(":")
    path = str(rig.path.resolve().parent / source)
    equations = _EQUATIONS.format(path=path, name=name, joints=joints, effect=EFFECTS[effect])
    (folder / "effect.py").write_text(equations)

    file = yaml.safe_load(rig.path.read_text())
    file["dynamics"]["function"] = "effect.py:rate"
    file["dynamics"]["parameters"]["effect"] = {"value": 0.6, "range": [0, MARGIN]}
    file["simulation"]["parameters"]["effect"] = 1
    (folder / "written.yaml").write_text(yaml.safe_dump(file))
    surprising = Rig(folder / "written.yaml")
    if effect == "gusts":
        surprising.part = _Gusty(surprising, bounds, seed)
    return surprising


def declared_joints(rig: Rig, size: float) -> list[dict[str, Any]]:
    """The file's joints, with an effect of this size as their `unknown_force`."""
    joints = [dict(joint) for joint in rig.joints]
    for k, bound in zip(rig.driven, _bounds(rig, size), strict=True):
        joints[k]["unknown_force"] = MARGIN * float(bound)
    return joints
