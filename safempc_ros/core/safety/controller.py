"""The control loop of the node, the guard, the simulation and replay: the paper's Algorithm 1."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError, SafeMpcError
from ..arrays import Array
from ..model.learned import Model, Transition
from ..planning.explain import explain
from ..planning.problem import Request, Solver, cold_start
from .certifier import Plan, certify
from .estimator import estimate
from .monitor import Monitor
from .sets import sum_norm
from .system import System
from .tube import Start, Tube

PLANNED, FALLBACK, BACKUP, STOP = "planned", "fallback", "backup", "stop"
DISTRUSTED = "repeated tube breaches: waiting for a validated model"


class SolverUnavailableError(SafeMpcError):
    """A solver gave no answer in time. The message is the step's reason."""


@dataclass(frozen=True, eq=False)
class Decision:
    """What one step decided, and why.

    Attributes:
        input: The command.
        mode: `planned`, `fallback` (an earlier plan), `backup` or `stop`.
        reason: Why there is no new plan. Empty if there is one.
        start: The estimate that the command was computed from.
        plan: The plan that the command belongs to, if any.
        index: Which of its inputs this is.
        transition: The period that just ended, if both of its states were fresh.
        tube_norm: Where the measurement lay in the tube that predicted it, NaN without one.
    """

    input: Array
    mode: str
    reason: str
    start: Start
    plan: Plan | None = None
    index: int = 0
    transition: Transition | None = None
    tube_norm: float = float("nan")

    @property
    def breach(self) -> bool:
        """Whether the measurement was outside the certified tube."""
        return self.tube_norm > 1


class Controller:
    """Applies a new certified plan, else the last one, else the backup policy.

    Args:
        system: The plant.
        solver: Proposes inputs. With None the controller never plans.
        model: The model to start from; by default the prior alone.
    """

    def __init__(self, system: System, solver: Solver | None, model: Model | None = None) -> None:
        self.system, self.solver, self.goal = system, solver, system.task.goal
        self.monitor, self._cold = Monitor(), cold_start(system)
        self._blind_steps = 0
        self.tube = Tube(system, system.initial_model())
        if model is not None:
            self.set_model(model)
        self.reset()

    @property
    def model(self) -> Model:
        """The model in use."""
        return self.tube.model

    def set_model(self, model: Model) -> None:
        """Plan with another model from the next step. The current plan stays certified."""
        if model.plant != self.system.fingerprint:
            raise InputError(f"the model was made for another plant than '{self.system.name}'")
        if model.validation != self.model.validation:
            self.monitor.trust()
        self.tube = Tube(self.system, model, self.monitor.caution)

    def reset(
        self, last: Decision | None = None, before: Array | None = None, fresh: bool = False
    ) -> None:
        """Forget the past, or carry on from a decision that was made elsewhere.

        `before` is the input that preceded `last`, and `fresh` whether `last` had a measurement.
        """
        self.last, self.warm = last, self._cold
        self._previous = self.system.backup.rest_input if last is None else last.input
        self._before = self._previous if before is None else before
        self._fresh, self._lateness = fresh, 0.0

    def interrupt(self) -> None:
        """Note that the next state will not be one period after the last, under its input."""
        self._fresh = False

    def stop(self, reason: str) -> Decision:
        """Decide on the stop command, for this step and all later ones until `reset`."""
        self.last = Decision(self.system.stop_command, STOP, reason, self._dead_reckon())
        return self.last

    def record_lateness(self, seconds: float) -> None:
        """Note how long after its tick the last command left, for that step's transition."""
        self._lateness = seconds
        if seconds > 2 * self.system.timing.jitter:
            self.interrupt()

    def step(
        self, measured: Array | None, age: float = 0.0, desired: Array | None = None, hold: str = ""
    ) -> Decision:
        """Decide the input for this tick.

        Args:
            measured: The physical state, or None if there is no fresh one.
            age: Seconds from the measurement to the tick.
            desired: In filter mode, the input that is asked for.
            hold: A reason not to make a new plan.
        """
        system, last = self.system, self.last
        fresh = measured is not None and bool(np.isfinite(measured).all())
        norm, transition = float("nan"), None
        if measured is not None and fresh:
            acting = self._before if system.prior.delay >= system.prior.period else self._previous
            start = estimate(self.tube, measured, age, self._previous, acting)
            norm, transition = self._review(start)
            self._blind_steps = 0
        else:
            start, hold = self._dead_reckon(), "no fresh state"
            self._blind_steps += 1

        blind_for = self._blind_steps * system.prior.period
        if last is not None and last.mode == STOP:
            decision = Decision(system.stop_command, STOP, last.reason, start)
        elif not fresh and (last is None or blind_for > system.timing.state_timeout + 1e-9):
            decision = Decision(system.stop_command, STOP, "states were lost", start)
        else:
            hold = hold or (DISTRUSTED if self.monitor.distrusted else "")
            plan, reason = (None, hold) if hold else self._replan(start, desired)
            decision = Decision(*self._choose(start, plan, reason), transition, norm)
        self._before, self._previous = self._previous, decision.input
        self.last, self._fresh, self._lateness = decision, fresh, 0.0
        return decision

    def _review(self, start: Start) -> tuple[float, Transition | None]:
        """Compare a fresh state with what the last step certified."""
        last, n = self.last, self.system.prior.outputs
        norm, alarm = float("nan"), False
        if last is None or not self._fresh:
            return norm, None
        if last.plan is not None:
            centre, shape = last.plan.centres[last.index + 1], last.plan.shapes[last.index + 1]
            norm = sum_norm((start.state - centre)[:n], shape[:n, :n], start.noise[:n, :n])
            alarm = self.monitor.record(norm > 1)
            if self.monitor.caution != self.tube.caution:
                self.tube = Tube(self.system, self.model, self.monitor.caution)
        point = np.concatenate([last.start.state, last.input])
        slip = (last.input - self._before) * self._lateness * (not self.system.lateness_spills)
        return norm, Transition(point, start.state[:n], slip, norm > 1, alarm)

    def _dead_reckon(self) -> Start:
        state, last = self.system.backup.setpoint, self.last
        if last is not None:
            stopped = last.mode == STOP
            state = (
                last.start.state
                if stopped
                else self.tube.stage(last.start.state, last.input).following
            )
        return Start(state, self.system.noise_shape, self._previous)

    def _replan(self, start: Start, desired: Array | None) -> tuple[Plan | None, str]:
        if self.solver is None:
            return None, "no solver"
        backup, warm = self.system.backup, self.warm
        if desired is not None:
            # A wish far outside the limits would only flatten the cost.
            desired = np.clip(desired, *backup.input_bounds)
            warm = warm._replace(
                ahead=np.vstack([desired - backup.unsaturated(start.state), warm.ahead[1:]])
            )
        request = Request(start, self.goal, backup.rest_input if desired is None else desired, warm)
        self.warm = self._cold
        try:
            inputs, following, _ = self.solver.solve(self.tube, request)
            if all(new.shape == old.shape for new, old in zip(following, warm, strict=True)):
                self.warm = following if np.isfinite(following.flat()).all() else self._cold
            if inputs is None:
                return None, "no feasible plan"
            # Solvers aim a margin inside the limits, but a wish that is safe must pass exactly.
            close = (
                desired is not None
                and (np.abs(inputs[0] - desired) < 0.02 * self.tube.input_range).all()
            )
            exact = np.vstack([desired, inputs[1:]]) if close and desired is not None else None
        except SolverUnavailableError as error:
            self.warm = warm
            return None, str(error)
        except Exception as error:  # Whatever a solver does, this tick needs its command.
            return None, f"the solver failed: {error!r}"[:200]
        plan = (certify(self.tube, start, exact) if close else None) or certify(
            self.tube, start, inputs
        )
        return plan, "" if plan else "the certifier refused the proposal"

    def _choose(
        self, start: Start, plan: Plan | None, reason: str
    ) -> tuple[Array, str, str, Start, Plan | None, int]:
        backup, last = self.system.backup, self.last
        if plan is not None:
            return plan.inputs[0], PLANNED, reason, start, plan, 0
        if last is not None and last.plan is not None and last.index + 1 < len(last.plan.inputs):
            plan, index = last.plan, last.index + 1
            feedback = backup.gain @ (start.state - plan.centres[index])
            # Saturation changes nothing while the state is in the tube.
            return (
                backup.saturate(plan.inputs[index] + feedback),
                FALLBACK,
                reason,
                start,
                plan,
                index,
            )
        return backup(start.state), BACKUP, reason, start, None, 0

    def describe(self, decision: Decision) -> str:
        """The decision's reason, with what blocks a plan if none was feasible."""
        if decision.reason != "no feasible plan":
            return decision.reason
        try:
            with np.errstate(all="ignore"):
                return f"{decision.reason}: {explain(self.tube, decision.start)}"
        except np.linalg.LinAlgError:
            return f"{decision.reason}: the tube is not finite"
