"""Tells what each tick did: the status, the plan, the diagnostics and the log."""

import logging
import secrets
import time
from typing import Any, NamedTuple

from ...core.safety.controller import INFEASIBLE, PLANNED, STOP, Decision
from ...loop.schedule import Schedule
from ..common.endpoints import message, stamped
from .resources import Resources
from .ticker import Tick

# Seconds for which one explanation of why no plan is feasible serves. It takes milliseconds.
_EXPLANATION_LASTS = 0.09


class Times(NamedTuple):
    """Seconds: how late the controller woke, how long it decided, how late the command left."""

    woke: float
    solving: float
    lateness: float


class Reporter:
    """Numbers the ticks of one activation, which `run` tells from all others."""

    def __init__(self, resources: Resources, schedule: Schedule) -> None:
        self._resources, self._schedule, self._say = resources, schedule, resources.endpoints.say
        self._controller, self._solver = resources.controller, resources.solver
        self.run, self.ticks = secrets.randbits(62), 0
        self._stop_reason = self._obstacle = self._limit = ""
        self._explanation, self._explained_at = "", -_EXPLANATION_LASTS

    def note_obstacle(self, obstacle: str) -> None:
        """What keeps the plant from its goal. A model moves the place a little, and is no news."""
        limit = obstacle.partition(": making for")[0]
        if limit and limit != self._limit:
            self._say(obstacle)
        self._obstacle, self._limit = obstacle, limit

    def idle(self, tick: Tick) -> None:
        """A tick without a command."""
        self._publish(tick)

    def step(self, tick: Tick, decision: Decision, times: Times, given: dict[str, Any]) -> None:
        """A tick with a command. `given` holds what the step was given, for a replay."""
        if decision.plan is not None and decision.mode == PLANNED:
            plan = message(
                "plan",
                **vars(decision.plan),
                observed=decision.estimate.observed,
                gain=self._controller.tube.system.tube_gain,
                backup_gain=self._controller.tube.system.backup.gain,
            )
            self._resources.plan.publish(stamped(plan, tick.stamp))
        first_stop = not self._stop_reason
        status = self._publish(
            tick,
            mode=decision.mode,
            reason=self._reason(decision),
            input=decision.input,
            plan_index=decision.index,
            estimate=decision.start.state,
            known=decision.estimate.flat(),
            rest=decision.rest,
            obstacle=self._obstacle,
            certificate=decision.certificate,
            asked=[] if decision.asked is None else [decision.asked],
            backup_gain=self._controller.tube.system.backup.gain,
            found_forces=self._controller.model.found_forces,
            suspect=decision.suspect,
            tube_norm=decision.tube_norm,
            goal=self._controller.goal,
            solve_ms=1e3 * times.solving,
            tick_delay_ms=1e3 * times.woke,
            lateness_ms=1e3 * times.lateness,
            solver_missed=self._solver.missed,
            evaluations=self._solver.evaluations,
            **{name: value for name, value in given.items() if value is not None},
        )
        self._resources.diagnostics.add(status)
        if decision.breach:
            waiting = "waiting on the backup policy for a validated model"
            response = waiting if self._controller.monitor.distrusted else "widening it"
            left = f"the state left the certified tube ({decision.tube_norm:.2f} of its size)"
            self._say(f"{left}: {response}", topic=response)
        if decision.mode == STOP:
            stopped = f"sending the stop command until the next activation: {status.reason}"
            self._say(stopped, logging.ERROR, f"stop {self.run}")
            if first_stop:  # The run may be ended before the next report is due.
                self._resources.diagnostics.publish()

    def _reason(self, decision: Decision) -> str:
        if decision.reason == INFEASIBLE:
            if time.monotonic() - self._explained_at >= _EXPLANATION_LASTS:
                self._explanation = self._controller.describe(decision)
                self._explained_at = time.monotonic()
            return self._explanation
        if decision.mode != STOP:
            return decision.reason
        if not self._stop_reason:
            # Whatever looked wrong with the states, a second publisher may be the cause.
            causes = decision.reason, self._resources.feed.publishers()
            self._stop_reason = "; ".join(filter(None, causes))
        return self._stop_reason

    def _publish(self, tick: Tick, **fields: Any) -> Any:
        status = message(
            "status",
            run=self.run,
            tick=self.ticks,
            phase=self._schedule.phase,
            episode=self._schedule.episode,
            step=self._schedule.step,
            caution=self._controller.tube.caution,
            model_version=self._controller.model.version,
            **fields,
        )
        self._resources.status.publish(stamped(status, tick.stamp))
        self.ticks += 1
        return status
