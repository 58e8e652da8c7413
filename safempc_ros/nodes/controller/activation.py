"""What the controller does on each tick, from activation to the last command."""

import gc
import logging
import time
from collections.abc import Callable
from typing import Any

from ...core.arrays import Array
from ...core.safety.controller import STOP, Decision
from ...loop.handover import legacy_of, taken_over
from ...loop.learning_loop import LearningLoop
from ...loop.schedule import (
    HOLDING,
    LEARNING,
    RESETTING,
    STOPPING,
    Schedule,
    may_hand_over,
    may_stop,
)
from ..common.command_lock import CONTROLLER, GUARD
from ..common.endpoints import nanoseconds
from .reporter import Reporter, Times
from .resources import Resources
from .ticker import Tick, Ticker

_RESET_TIMEOUT = 5.0
_MOST_SKIPPED = 2**32 - 1  # What the status can hold.
_REPLACED = "this controller was silent for too long, and the guard has taken over"


class Activation:
    """One run of episodes. `on_end` is called after the last command."""

    def __init__(self, resources: Resources, done: int, on_end: Callable[[], None]) -> None:
        self._resources, self._on_end, self._say = resources, on_end, resources.endpoints.say
        self._system, self._controller = resources.system, resources.controller
        self._plant, self._feed, self._learner = resources.plant, resources.feed, resources.learner
        self._parameters, resets = resources.endpoints, resources.reset_client is not None
        self.schedule = Schedule(
            self._system.task, done, resets, self._controller.model.version > 0
        )
        if resources.shadow:
            self.schedule.enter(HOLDING)
        self._loop = LearningLoop(self._controller, self._learner)
        self._reporter = Reporter(resources, self.schedule)
        self._reset: Any = None
        self._give_up_at = time.monotonic() + _RESET_TIMEOUT
        self.ended = self._has_lock = False
        #: What happened to the controller since its last step, as fields of the status.
        self._meanwhile: dict[str, Any] = {}
        self._restart()
        self._prepare_goal()
        self._learner.begin(self._reporter.run, lambda: self.schedule.done)
        self._plant.on_emergency = self._emergency
        self._ticker = Ticker(resources, self._tick, self._ready_in_lockstep)

    def _tick(self, tick: Tick) -> None:
        controller, woke = self._controller, tick.lateness(time.monotonic()) + self._ticker.lead

        # State.
        self._keep_time(tick)
        if self._plant.lock and self._plant.lock.holder != CONTROLLER:
            self._give_way()
            return
        resetting, began = self._resetting(tick), time.monotonic()
        measured, age = self._feed.state_at(tick.stamp)

        # Checks.
        if resetting or self._nothing_to_stop(measured):
            self._reporter.idle(tick)
            return
        if not self._stopped and (conflict := self._feed.conflict()):
            controller.stop(conflict)
        desired, hold = self._aim(tick)

        # Decision.
        warm = controller.planner.warm
        decision = controller.step(measured, age, desired, hold)
        solving = time.monotonic() - began

        # Command.
        tick.wait()
        if not self._plant.send(decision.input, stop=decision.mode == STOP):
            self._give_way()
            return
        lateness = tick.lateness(self._plant.sent_at)

        # Record.
        controller.record_lateness(lateness)
        given = {"measured": measured, "age": age, "desired": desired, "hold": hold}
        given |= {"warm": warm and warm.flat(), **self._meanwhile}
        self._meanwhile = {}
        self._reporter.step(tick, decision, Times(woke, solving, lateness), given)
        self._learn(decision)
        self._resources.trajectories.advance(decision, tick.periods, self.schedule.detour)
        self._advance(decision)

    def _give_way(self) -> None:
        self._say(_REPLACED, logging.ERROR)
        self.end()

    def _emergency(self) -> None:
        self._plant.send(self._controller.stop("emergency stop").input, stop=True)

    @property
    def _stopped(self) -> bool:
        return self._controller.last is not None and self._controller.last.mode == STOP

    def wind_down(self) -> None:
        """Return to the safe set, and then end."""
        if self.schedule.phase != STOPPING:
            self.schedule.enter(STOPPING)
            self._give_up_at = time.monotonic() + self._parameters["stop_timeout"]
        if self._resources.shadow or self._stopped or time.monotonic() >= self._give_up_at:
            self.end()

    def end(self) -> None:
        """Hand the plant to the guard or send the stop command, now."""
        if self.ended:
            return
        self.ended, plant = True, self._plant
        self._ticker.cancel()
        self._resources.trajectories.suspend()
        plant.on_emergency = lambda: None
        if plant.lock and self._has_lock and plant.lock.holder == CONTROLLER:
            if (
                self._parameters["hand_over"]
                and not self._stopped
                and plant.lock.move(GUARD, CONTROLLER)
            ):
                self._say("handed over to the guard", logging.INFO)
            else:
                plant.let_go()
                self._say("sent the stop command", logging.INFO)
        if plant.lock:
            plant.lock.release()
        self._learner.send(everything=True)
        self._resources.diagnostics.say_lateness()
        self._on_end()

    def _ready_in_lockstep(self) -> bool:
        self._resources.maintain()
        if self.schedule.phase == STOPPING:
            return True
        if self._learner.waiting or not self._resources.solver.ready:
            return False
        if self.schedule.phase == LEARNING and self.schedule.step:
            self.schedule.learned()
        self._prepare_goal()
        return self._reset is None or self._reset.done()

    def _keep_time(self, tick: Tick) -> None:
        # Not at activation, or the guard's last command would be held for up to two periods.
        if not self._has_lock:
            self._take_plant(tick)
        if tick.periods < 0:
            self._say("the clock went back: starting afresh from the next state")
            self._await_state()
        elif tick.periods > 1:
            self._say(f"{tick.periods - 1} ticks were skipped", topic="skipped")
            if self._ticker.jumped(tick):
                self._await_state()
            self._interrupt(tick.periods - 1)

    def _take_plant(self, tick: Tick) -> None:
        """Take the lock. From the guard, the plant may come in motion."""
        guarded = self._plant.guarded
        self._has_lock = self._plant.acquire()
        if guarded and not self._stopped and (last := self._plant.guards_decision(tick.stamp)):
            self._restart(taken_over(self._controller, last))
            self._interrupt()

    def _restart(self, last: Decision | None = None) -> None:
        self._controller.reset(last)
        self._meanwhile = {"restarted": True, "inherited": last and legacy_of(last)}

    def _interrupt(self, skipped: int = 0) -> None:
        self._controller.interrupt(skipped)
        self._meanwhile |= {"interrupted": True, "skipped": min(skipped, _MOST_SKIPPED)}

    def _prepare_goal(self) -> None:
        """Find where to make for. A new goal or model takes time, so this is done between ticks."""
        self._controller.goal = self.schedule.goal(self._resources.goal)
        self._reporter.note_obstacle(self._controller.obstacle)

    def _nothing_to_stop(self, measured: Array | None) -> bool:
        """Whether the state is missing while nothing has been commanded yet."""
        unstarted = self._controller.last is None and time.monotonic() < self._give_up_at
        if waiting := measured is None and (self._resources.shadow or unstarted):
            self._restart()
        return waiting

    def _aim(self, tick: Tick) -> tuple[Array | None, str]:
        """Set the deadline. Returns the desired input, and any reason not to plan."""
        self._resources.limit_solver(tick.began, tick.speed)
        if self._system.task.objective != "filter":
            return None, self.schedule.hold
        desired = self._resources.desired()
        return desired, self.schedule.hold or ("no desired command" if desired is None else "")

    def _await_state(self) -> None:
        """The plant has jumped. A stop stays latched."""
        if not self._stopped:
            self._restart()
            self._give_up_at = time.monotonic() + _RESET_TIMEOUT

    def _resetting(self, tick: Tick) -> bool:
        """Whether this tick belongs to the simulator's reset, and so has no command."""
        client, states = self._resources.reset_client, self._feed.buffer
        if (
            client is None
            or self.schedule.phase != RESETTING
            or self._stopped
            or (self._reset is None and not client.service_is_ready())
        ):
            return False
        if self._reset is None:
            self._reset = client.call_async(client.srv_type.Request())
            self._await_state()
        elif self._reset.done():
            self._feed.catch_up()  # First, since some states from before may still be waiting.
            states.forget_until(nanoseconds(self._reset.result().stamp))
            if states.at(tick.stamp)[0] is not None:
                self._reset = None
                self.schedule.begin()
                self._prepare_goal()
                return False
        if time.monotonic() > self._give_up_at:
            self._controller.stop("the simulator did not reset")
        return not self._stopped

    def _learn(self, decision: Decision) -> None:
        schedule = self.schedule
        if self._resources.shadow:
            self._interrupt()  # The plant is not following these commands.
        elif not schedule.idling:
            self._loop.observe(decision, may_ask=schedule.phase != LEARNING)
            if schedule.closing and decision.mode != STOP:
                self._loop.request(retrain=True)

    def _advance(self, decision: Decision) -> None:
        schedule, lock = self.schedule, self._plant.lock
        if schedule.phase == LEARNING and schedule.step and not self._learner.waiting:
            schedule.learned()
        elif decision.mode != STOP:
            system = self._controller.system
            schedule.advance(system.turns.nearest(decision.start.state, system.task.start))
        if schedule.phase == STOPPING:
            guarded = self._parameters["hand_over"] and lock and lock.peer_alive()
            if (may_hand_over if guarded else may_stop)(self._controller.tube.system, decision):
                self.end()
        self._resources.maintain()
        self._prepare_goal()
        gc.collect(2 if self._reporter.ticks % 1000 == 0 else 0)
