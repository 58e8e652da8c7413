"""The Cautious MPC baseline: chance constraints on the performance trajectory, and no way back.

Nothing certifies its inputs, so it is for studies only. Plant files and nodes cannot name it.
"""

import numpy as np

from ...core.arrays import Array
from ...core.planning.cost_model import cost_model, covariances
from ...core.planning.descent import minimise
from ...core.planning.fast.records import linearisation
from ...core.planning.objectives import Objective
from ...core.planning.planner import Planner
from ...core.planning.problem import MARGIN, Layout, Request
from ...core.planning.subproblem import Point, Subproblem
from ...core.safety.estimator import known_from
from ...core.safety.system import System
from ...core.safety.tube import Tube

# It has no deadline here, so it gets several times the iterations of the default solver.
_ITERATIONS = 25


class CautiousMpc:
    """Keeps each predicted state beta deviations inside the constraints.

    It has SafeMPC's model, objective and feedback gain. When its problem is infeasible it follows
    its last plan, and after that the backup policy.
    """

    def __init__(self, system: System, objective: Objective) -> None:
        self._system, steps = system, system.planner.performance_horizon
        layout = Layout(0, (1,) * steps, 0, system.prior.inputs)
        self._at, self._cost = (
            linearisation(system, layout, True),
            cost_model(system, layout, objective),
        )
        lower, upper = system.backup.input_bounds
        rows = len(self._at.rows) + steps * len(system.region.limits)
        self._planner = Planner(system, None)
        self._sub = Subproblem.of(
            np.tile(upper - lower, steps), np.full(rows, MARGIN), np.zeros(layout.size, bool)
        )
        self.reset()

    def reset(self) -> None:
        """Forget the last plan."""
        self._offsets = np.zeros((self._at.layout.performance, self._system.prior.inputs))

    def evaluate(self, tube: Tube, request: Request, variables: Array) -> Point:
        """The local model, with rows h' m_t + beta sqrt(h' S_t h) <= limit."""
        at, states, prior = self._at, self._system.relative_constraints[1], self._system.prior
        at.update(tube, request.start, variables)
        ahead, size, outputs = at.performance, prior.states, np.arange(prior.outputs)
        spread = states.spread(covariances(ahead, tube)) + 1e-9
        moved, slopes = np.zeros((len(variables), size, size)), []
        for t, closed in enumerate(ahead.closed_loop):
            moved = closed @ moved @ closed.T
            moved[:, outputs, outputs] += tube.model.scale**2 * ahead.variance_slope[t].T
            widening = ((states.normals @ moved) * states.normals).sum(axis=2).T / (
                2 * spread[t][:, None]
            )
            slopes.append(
                states.normals @ ahead.path_slope[t, :size] + self._system.planner.beta * widening
            )
        rows = states.excess(ahead.path[:, :size]) + self._system.planner.beta * spread
        return Point(
            *self._cost(at, tube, request),
            np.concatenate([at.rows, rows], axis=None),
            np.vstack([at.row_slope, *slopes]),
            variables,
        )

    def __call__(self, tube: Tube, state: Array) -> tuple[Array, bool]:
        """The input, and whether the problem was feasible."""
        system, rest = self._system, self._system.backup.rest_input
        start = known_from(system, state, rest).start
        request = self._planner.request(tube, start, system.backup.home)
        with np.errstate(all="ignore"):
            for guess in (self._offsets.ravel(), np.zeros(self._offsets.size)):
                result = minimise(
                    self._sub,
                    lambda variables: self.evaluate(tube, request, variables),
                    guess,
                    _ITERATIONS,
                )
                if result.feasible:
                    self._offsets = result.variables.reshape(self._offsets.shape)
                    break
        law = rest + system.backup.gain @ (state - system.backup.setpoint)
        applied = system.backup.saturate(law + self._offsets[0])
        self._offsets = np.vstack([self._offsets[1:], 0 * self._offsets[:1]])
        return applied, result.feasible
