"""Says why no plan can be certified."""

import numpy as np

from ..arrays import Array
from ..safety.certifier import excesses
from ..safety.system import System
from ..safety.tube import Start, Tube

# An input's range is named as a cause if it is this many times what the backup policy can ask for.
_IDLE = 100


def explain(tube: Tube, start: Start, rest: Array) -> str:
    """Name the constraint and the uncertainty that block the backup policy's own shortest plan."""
    system = tube.system
    state, stages = start.state, []
    for _ in range(system.planner.horizons[-1]):
        stages.append(tube.stage(state, system.backup(state, rest)))
        state = stages[-1].following
    steps, rest = tube.steps(start, stages), system.backup.rest_at(rest[system.backup.free])[0]
    polytopes = system.input_constraints, system.region, system.terminal.rows
    centres = (
        system.backup.rest_input,
        system.backup.setpoint[: system.prior.outputs],
        np.append(system.backup.setpoint, system.backup.home),
    )
    shares = [
        np.atleast_2d(excess).max(axis=0) / -polytope.excess(centre)
        for excess, polytope, centre in zip(
            excesses(tube, steps, rest), polytopes, centres, strict=True
        )
    ]
    if not np.isfinite(np.concatenate(shares)).all():
        return _unbounded(system)
    kind = int(np.argmax([share.max() for share in shares]))
    row = int(np.argmax(shares[kind]))
    if shares[kind][row] <= 0:
        return "the solver found no plan, although the backup input has a certified tube"

    n = system.prior.outputs
    normal = polytopes[kind].normals[row]
    normal = np.abs((normal @ system.tube_gain if kind == 0 else normal)[:n])
    terms = steps[-1].terms
    causes = {name: np.abs(segments[:n]).sum(axis=1) for name, segments in terms.items()}
    slope = stages[0].jacobian[:n, : system.prior.states]
    causes["measurement noise and age"] = np.sqrt(
        np.abs((slope @ start.noise @ slope.T).diagonal())
    )
    cause = max(causes, key=lambda name: float(causes[name] @ normal))
    worst = int(np.argmax(causes[cause] * normal))
    where = ("input limit", "state limit", "safe set's limit")[kind]
    return (
        f"the tube crosses the {where} '{polytopes[kind].labels[row]}' by {shares[kind][row]:.0%}; "
        f"its widest part is {cause} in {system.state_names[worst]} (±{causes[cause][worst]:.3g})"
        + _idle_limit(system)
    )


def _unbounded(system: System) -> str:
    domain = system.remainder.domain
    sides = zip(system.state_names, domain.lower, domain.upper, strict=False)
    box = ", ".join(f"{name} {lower:.3g} to {upper:.3g}" for name, lower, upper in sides)
    return (
        f"the tube has no bound, since the equations are undefined or overflow somewhere in {box}. "
        "Keep the plant from there with constraints.bounds"
    )


def _idle_limit(system: System) -> str:
    """The model's first doubt is a share of what a full input does, however large that is."""
    backup, half = system.backup, np.ptp(system.terminal.extent, axis=0) / 2
    used = np.abs(backup.rest_input) + np.abs(backup.gain) @ half
    if not (idle := backup.input_range > _IDLE * used).any():
        return ""
    return (
        f". The range of {system.input_names[int(idle.argmax())]} in constraints.bounds is far "
        "more than the backup policy uses, and the tube grows with it: give the drive's real limit"
    )
