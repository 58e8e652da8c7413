"""Any plant file as a machine with the flaws that it declares, without the package's code."""

import copy
import itertools
import runpy
from functools import cache

import casadi as ca
import numpy as np
import yaml

PARTS = 10
# A period is cut again where up to two commands arrive, and where the sensors are read.
CUTS = PARTS + 3


def _from_energies(x, masses, efforts):
    """Lagrange's equations for point masses, each given with its horizontal place and height."""
    q, v = x[::2], x[1::2]
    energy = sum(
        mass * (ca.sumsqr(ca.jtimes(ca.vertcat(*place), q, v)) / 2 - 9.81 * place[1])
        for mass, place in masses
    )
    momentum = ca.gradient(energy, v)
    forces = ca.vertcat(*efforts) + ca.gradient(energy, q) - ca.jtimes(momentum, q, v)
    return ca.vertsplit(ca.vec(ca.horzcat(v, ca.solve(ca.jacobian(momentum, v), forces)).T))


def cartpole(x, u, p):
    tip = x[0] - p["length"] * ca.sin(x[2]), p["length"] * ca.cos(x[2])
    efforts = u[0] - p["rail_friction"] * x[1], -p["pivot_friction"] * x[3]
    return _from_energies(x, [(p["cart_mass"], (x[0], 0)), (p["pole_mass"], tip)], efforts)


def pendulum(x, u, p):
    tip = p["length"] * ca.sin(x[0]), p["length"] * ca.cos(x[0])
    return _from_energies(x, [(p["mass"], tip)], [u[0] - p["friction"] * x[1]])


def two_link_arm(x, u, p):
    elbow = p["length"] * ca.sin(x[0]), -p["length"] * ca.cos(x[0])
    tip = elbow[0] + p["length"] * ca.sin(x[0] + x[2]), elbow[1] - p["length"] * ca.cos(x[0] + x[2])
    masses = [(p["elbow_mass"], elbow), (p["tip_mass"] + p["payload"], tip)]
    return _from_energies(x, masses, ca.vertsplit(u - p["friction"] * x[1::2]))


def equations(plant):
    """dx/dt of (x, u, parameters). Those of the shipped plants are derived afresh, above."""
    document = plant.settings.document
    source, name = document["dynamics"]["function"].split(":")
    known = runpy.run_path(str(plant.path.parent / source)) if source.endswith(".py") else globals()
    names, joints = document["dynamics"]["parameters"], document["joints"]
    sizes = 2 * len(joints), sum(bool(joint["input"]) for joint in joints), len(names)
    x, u, p = (ca.SX.sym("at", size) for size in sizes)
    rate = known[name](x, u, dict(zip(names, ca.vertsplit(p), strict=True)))
    return ca.Function("rate", [x, u, p], [ca.vertcat(*rate)])


def corners(plant):
    """Every combination of the ends of the parameters' ranges."""
    entries = plant.settings.document["dynamics"]["parameters"]
    ends = [entry["range"] or [entry["value"]] for entry in entries.values()]
    return [dict(zip(entries, each, strict=True)) for each in itertools.product(*ends)]


@cache
def _period(plant, fine):
    """From (x, efforts, filtered velocities), with a column of commands and seconds per cut."""
    rate, joints = equations(plant), plant.settings.document["joints"]
    n, m = rate.numel_in(0), rate.numel_in(1)
    driven = [k for k, joint in enumerate(joints) if joint["input"]]
    symbols = [
        ca.SX.sym("part", size) for size in (n + m + n // 2, m + 1, rate.numel_in(2) + 2 * m)
    ]
    whole, (sent, h) = symbols[0], ca.vertsplit(symbols[1], [0, m, m + 1])
    lags, frictions, p = ca.vertsplit(symbols[2], [0, m, 2 * m, symbols[2].numel()])
    h, x, acting, shown = h / fine + 1e-15, whole[:n], whole[n : n + m], whole[n + m :]
    filters = ca.DM([joint["velocity_filter"] or 1e-30 for joint in joints])
    for _ in range(fine):
        kept = ca.exp(-h / (lags + 1e-30))
        effort = sent + (acting - sent) * lags * (1 - kept) / h
        acting, before = sent + (acting - sent) * kept, x[1::2]
        for i, k in enumerate(driven):
            if joints[k]["dry_friction"]:
                free, speed = rate(x, effort, p)[2 * k + 1], x[2 * k + 1]
                per_unit = rate(x, effort + np.eye(m)[i], p)[2 * k + 1] - free
                most = frictions[i] * ca.if_else(ca.fabs(speed) < 1e-4, 1, 0.8)
                effort[i] -= ca.fmax(-most, ca.fmin(most, (free + speed / h) / per_unit))
        slopes = [rate(x, effort, p)]
        for share in (0.5, 0.5, 1):
            slopes.append(rate(x + share * h * slopes[-1], effort, p))
        x = x + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        middle = (before + x[1::2]) / 2
        shown = middle + (shown - middle) * ca.exp(-h / filters)
    cut = ca.Function("cut", symbols, [ca.vertcat(x, acting, shown)], {"cse": True})
    return cut.mapaccum(CUTS), rate


class Machine:
    """The true plant. It counts `violations` at any moment.

    Args:
        parameters: By default the file's true ones. They may be changed at any tick.
        share: Where friction, lag and bias lie in their ranges, from 0 to 1.
        late: Each command's lateness as a share of the jitter; by default random.
        age: How long before the tick the sensors are read.
        fine: Steps of the integrator in a tenth of a period.
    """

    def __init__(self, plant, parameters=None, seed=0, share=0.8, late=None, age=0.0, fine=1):
        document, self.system = plant.settings.document, plant.system
        self._flow, self._rate = _period(plant, fine)
        joints, self.period = document["joints"], document["period"]
        true = yaml.safe_load(plant.path.read_text()).get("simulation", {}).get("parameters", {})
        given = {name: each["value"] for name, each in document["dynamics"]["parameters"].items()}
        self.parameters = given | true | (parameters or {})
        self._flaws = [
            np.interp(share, [0, 1], joint[key] or [0, 0])
            for key in ("lag", "dry_friction")
            for joint in joints
            if joint["input"]
        ]
        self.bias = np.ravel([[(2 * share - 1) * (joint["bias"] or 0), 0] for joint in joints])
        self._steps = np.ravel([[joint["resolution"] or 1e-12, 1e-12] for joint in joints])
        self._blank = np.ravel(
            [[0, 0 if joint["reports_velocity"] else np.nan] for joint in joints]
        )
        self._filtered = np.array([bool(joint["velocity_filter"]) for joint in joints])
        self._noise, self._delay = np.array(document["noise"]), document["timing"]["delay"]
        self.jitter, self.late, self.age = document["timing"]["jitter"] or 0, late, age
        self.rng, self.violations = np.random.default_rng(seed), 0
        self.reset(self.system.task.start)

    def reset(self, state, held=None):
        """Put it in a state, under an input that has acted for long: by default, what holds it."""
        self.state, p = np.array(state, dtype=float), list(self.parameters.values())
        if held is None:
            still, held = self.state * np.resize([1, 0], len(state)), self.system.backup.rest_input
            for _ in range(5):
                now, *moved = (
                    self._rate(still, held + step, p).full().ravel()
                    for step in [0, *(1e-4 * np.eye(len(held)))]
                )
                held = held - np.linalg.lstsq(np.transpose(moved - now) / 1e-4, now, None)[0]
        self._whole = self._seen = np.concatenate([self.state, held, self.state[1::2]])
        self._sent = [(-np.inf, held)]

    def take(self, state, held):
        """Put it in a whole state: x, lagging efforts, filtered velocities and queued commands."""
        n, m = len(self.state), len(held)
        lagged, filtered = np.flatnonzero(self._flaws[:m]), np.flatnonzero(self._filtered)
        x, efforts, shown, queue = np.split(state, np.cumsum([n, len(lagged), len(filtered)]))
        queue = queue.reshape(-1, m)
        self.reset(x, queue[0] if len(queue) else held)
        self._whole[n + lagged], self._whole[n + m + filtered] = efforts, shown
        first = self._delay + self.jitter * (self.late or 0) - len(queue) * self.period
        self._sent += [(first + k * self.period, each) for k, each in enumerate(queue)]

    def make_ideal(self):
        """Take away noise, rounding and dry friction."""
        self._noise, self._steps = 0 * self._noise, np.full(len(self._steps), 1e-25)
        self._flaws[len(self._flaws) // 2 :] = [0.0] * (len(self._flaws) // 2)

    def twin(self, seed):
        """A machine that goes its own way from here."""
        other = copy.copy(self)
        other.rng = np.random.default_rng(seed)
        return other

    def read(self):
        n = len(self.state)
        reading = self._seen[:n] + self.bias
        reading[1::2] = np.where(self._filtered, self._seen[-n // 2 :], reading[1::2])
        reading += self._noise * self.rng.standard_normal(n)
        return self._steps * np.round(reading / self._steps) + self._blank

    def step(self, command):
        """Send a command, and run for one period."""
        late = self.jitter * (self.rng.random() if self.late is None else self.late)
        sent = [*self._sent, (self._delay + late, np.array(command, dtype=float))]
        times = np.array([time for time, _ in sent])
        arrivals = [*times[(times > 0) & (times < self.period)], 0, 0][:2]
        ends = np.sort([*np.linspace(0, self.period, PARTS + 1), *arrivals, self.period - self.age])
        acting = np.searchsorted(times, ends[:-1] + 1e-12) - 1
        cuts = np.column_stack([[sent[k][1] for k in acting], np.diff(ends)]).T
        path = self._flow(self._whole, cuts, [*self._flaws, *self.parameters.values()]).full().T
        self._sent = [(time - self.period, each) for time, each in sent[acting[-1] :]]
        self._whole, n = path[-1], len(self.state)
        self._seen = path[np.abs(ends[1:] - self.period + self.age).argmin()]
        self.state, limits = self._whole[:n], self.system.state_constraints
        outside = ~(path[:, :n] @ limits.normals.T <= limits.limits).all(axis=1)
        limits = self.system.input_constraints
        refused = not (limits.normals @ sent[-1][1] <= limits.limits).all()
        self.violations += int(outside.sum()) + refused
