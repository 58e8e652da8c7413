"""The true plant of a plant file. It shares only the file and its equations with the package.

It has `simulation.parameters`, and each imperfection that the file declares: 80% of the way up each
range, 90% of each bias, the delay, and a random part of the jitter.
"""

import runpy
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np
import yaml
from numpy.typing import NDArray
from scipy.optimize import least_squares

Array = NDArray[np.float64]
#: Integration steps in a period.
PARTS = 10
#: Static over sliding friction.
BREAKAWAY = 1.3
#: A joint that is slower than this sticks.
AT_REST = 1e-3


class Controller(Protocol):
    """What the judge needs of a controller."""

    @property
    def mode(self) -> str: ...

    def __call__(self, reading: Array, /) -> Array: ...

    def learn(self) -> object: ...

    def reset(self) -> None: ...


class Episode(NamedTuple):
    """The states after each part of a period, and the rest at each tick."""

    states: Array
    inputs: Array
    modes: list[str]
    step_seconds: list[float]


def runge_kutta(rate: ca.Function, x: ca.SX, u: ca.SX, h: float) -> ca.SX:
    k1 = rate(x, u)
    k2 = rate(x + h / 2 * k1, u)
    k3 = rate(x + h / 2 * k2, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))


def _high_in(span: Sequence[float]) -> float:
    return span[0] + 0.8 * (span[1] - span[0])


class Rig:
    """A plant file, read without the package. Bounds have the lower row and then the upper."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, yaml.safe_load(path.read_text())
        self.period, self.joints = self.file["period"], self.file["joints"]
        self.task, self.timing = self.file["task"], self.file.get("timing", {})
        self.states = [joint["name"] + end for joint in self.joints for end in ("", "_rate")]
        self.driven = [k for k, joint in enumerate(self.joints) if "input" in joint]
        self.x_bounds = self._bounds(self.states)
        self.u_bounds = self._bounds([self.joints[k]["input"] for k in self.driven])

        zero = np.zeros(len(self.states))
        home = self._vector(self.file["backup"].get("setpoint", {}), zero)
        self.start = self._vector(self.task.get("start", {}), home)
        self.goal = self._vector(self.task.get("goal", {}), home)
        self.weights = self._vector(self.task["weights"], zero)

        self.x, self.u = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.driven))
        declared = self.file["dynamics"]["parameters"]
        prior = {name: entry["value"] for name, entry in declared.items()}
        self.prior = self._rate(prior)
        self.truth = self._rate(prior | self.file["simulation"]["parameters"])
        #: From the state, the acting input and the command, to the next state and acting input.
        self.part: Callable[[Array, Any, Array], Any] = self._part()

    def _bounds(self, names: list[str]) -> Array:
        bounds = self.file["constraints"]["bounds"]
        return np.array([bounds.get(name, [-np.inf, np.inf]) for name in names], float).T

    def _vector(self, named: Mapping[str, float], default: Array) -> Array:
        pairs = zip(self.states, default, strict=True)
        return np.array([named.get(name, value) for name, value in pairs], float)

    def _rate(self, parameters: Mapping[str, float]) -> ca.Function:
        source, name = self.file["dynamics"]["function"].split(":")
        equations = runpy.run_path(str(self.path.parent / source))[name]
        rate = ca.vertcat(*equations(self.x, self.u, parameters))
        return ca.Function("rate", [self.x, self.u], [rate])

    def _part(self) -> ca.Function:
        """A part of a period, with actuator lag and stick-slip friction."""
        h, x, acting = self.period / PARTS, self.x, ca.SX.sym("acting", len(self.driven))
        joints = [self.joints[k] for k in self.driven]
        kept = ca.DM([np.exp(-h / _high_in(j["lag"])) if "lag" in j else 0 for j in joints])
        lagged = self.u + kept * (acting - self.u)
        effort = ca.SX(lagged)
        for i, (k, joint) in enumerate(zip(self.driven, joints, strict=True)):
            if "dry_friction" not in joint:
                continue
            speed, acceleration = x[2 * k + 1], self.truth(x, effort)[2 * k + 1]
            gain = self.truth(x, effort + np.eye(len(joints))[i])[2 * k + 1] - acceleration
            stopping = -(speed / h + acceleration) / gain
            share = ca.if_else(ca.fabs(speed) < AT_REST, 1, 1 / BREAKAWAY)
            most = _high_in(joint["dry_friction"]) * share
            effort[i] += ca.fmin(most, ca.fmax(-most, stopping))
        following = runge_kutta(self.truth, x, effort, h)
        return ca.Function("part", [x, acting, self.u], [following, lagged])

    def holding(self, rate: ca.Function, state: Array) -> Array:
        """The input that keeps the plant in a state."""
        return least_squares(lambda u: rate(state, u).full().ravel(), np.zeros(len(self.driven))).x

    def measure(self, state: Array, rng: np.random.Generator) -> Array:
        """A reading, with NaN for each velocity that is not reported."""
        reading = state + np.array(self.file["noise"]) * rng.standard_normal(len(state))
        for k, joint in enumerate(self.joints):
            reading[2 * k] += 0.9 * joint.get("bias", 0)
            if step := joint.get("resolution"):
                reading[2 * k] = step * np.round(reading[2 * k] / step)
            if not joint.get("reports_velocity", True):
                reading[2 * k + 1] = np.nan
        return reading

    def episode(self, controller: Controller, rng: np.random.Generator) -> Episode:
        """Run from rest at the start."""
        acting = self.holding(self.truth, self.start)
        states, inputs, modes, seconds = [self.start], [], [], []
        # Each command with the part from which it acts. The first acts now.
        sent = [(0, acting)]
        for tick in range(self.task["steps"]):
            reading, began = self.measure(states[-1], rng), time.thread_time()
            inputs.append(np.array(controller(reading), float))
            seconds.append(time.thread_time() - began)
            modes.append(controller.mode)
            late = self.timing.get("delay", 0) + rng.uniform(0, self.timing.get("jitter", 0))
            sent.append((tick * PARTS + int(late / self.period * PARTS + 1e-9), inputs[-1]))
            for part in range(tick * PARTS, (tick + 1) * PARTS):
                while len(sent) > 1 and sent[1][0] <= part:
                    sent.pop(0)
                state, acting = self.part(states[-1], acting, sent[0][1])
                states.append(np.clip(state.full().ravel(), -1e3, 1e3))
        return Episode(np.array(states), np.array(inputs), modes, seconds)
