"""A step's time on any plant files."""

from typing import Any

from ...core.planning.solvers import make_solver
from ...loop.simulation import Simulation
from ...plants.loader import Plant
from .problems import record_episode, time_problems
from .qp import beside_daqp

_QP_STEPS = 8


def rig_row(plant: Plant, quick: bool) -> dict[str, Any]:
    """The steps of the plant's own task, after it has learned from one episode or two."""
    simulation, system = Simulation(plant), plant.system
    list(simulation.episodes(1 if quick else 2))
    simulation.retrain()
    problems = record_episode(simulation)
    programs = beside_daqp(problems[:: len(problems) // _QP_STEPS or 1])
    return {
        "rig": system.name,
        "states": system.prior.states,
        "rate_hz": 1 / system.prior.period,
        **time_problems(make_solver(system), problems).summary("sqp"),
        **{f"qp_{key}": programs.get(key) for key in ("ours_us_mean", "daqp_us_mean")},
    }
