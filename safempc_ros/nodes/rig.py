"""Everything that a configured controller holds."""

import time
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.controller import Controller
from ..core.model import Model
from ..learning.model_format import encode_model, load_model
from .baton import CONTROLLER
from .diagnostics import Diagnostics
from .learner_link import LearnerLink
from .port import Port, prepare_to_tick
from .solver_process import START_TIMEOUT, SolverProcess, model_file
from .wiring import Wiring, interface, message

_HUNG_AFTER = 1.0


class Rig:
    """The control loop with its solver, topics and inputs. `wiring.close()` releases it all."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, settings = wiring, wiring.plant().settings
        system = self.system = settings.system
        self._joints, self.lockstep, self.shadow = (
            settings.joints,
            wiring["lockstep"],
            wiring["shadow"],
        )
        model = load_model(system, wiring["model"]) if wiring["model"] else system.initial_model()
        #: In lockstep, seconds that a solve may take.
        self.patience = (
            START_TIMEOUT if self.lockstep or system.planner.solver == "ipopt" else _HUNG_AFTER
        )
        self.solver = SolverProcess(
            settings, self.patience, lambda process: prepare_to_tick(wiring, process)
        )
        wiring.on_close(self.solver.close)
        self.controller = Controller(system, self.solver)
        self.port = Port(wiring, settings, None if self.shadow else CONTROLLER, self.lockstep)
        self.learner = LearnerLink(
            wiring, system, max(system.learning.max_points, len(model.posterior.points))
        )
        self.diagnostics = Diagnostics(wiring, self.controller)
        self.status, self.plan = wiring.publisher("status"), wiring.publisher("plan")
        self._model_in_use = wiring.publisher("model_in_use")
        wiring.publisher("settings").publish(message("settings", data=settings.to_json()))
        self.reset_client = None
        if wiring["reset_plant"]:
            self.reset_client = wiring.node.create_client(
                interface("safempc_ros/srv/ResetPlant"), "reset_plant"
            )
            wiring.on_close(lambda: wiring.node.destroy_client(self.reset_client))
        self.goal, self._desired, self._desired_at = (
            system.task.goal,
            system.backup.rest_input,
            -np.inf,
        )
        wiring.subscribe("goal", self._on_goal)
        wiring.subscribe("desired_command", self._on_desired)
        self.solver.wait_until_ready()
        self._use(model, model_file(model))
        prepare_to_tick(wiring)

    def _use(self, model: Model, file: Any) -> None:
        self.controller.set_model(model)
        self.solver.set_model(file)
        self._model_in_use.publish(message("model_in_use", **encode_model(model)))

    def maintain(self) -> None:
        """The work between ticks: swap a model in, replace the solver."""
        if prepared := self.learner.take_model():
            # A learner that starts with nothing must not take a good model away.
            if prepared[0].version or not self.controller.model.version:
                self._use(*prepared)
            else:
                prepared[1].close()
        if self.solver.maintain():
            self.wiring.say("the solver died or hung, and is restarted")

    def _on_goal(self, received: Any) -> None:
        values, n = np.array(received.data), self.system.prior.outputs
        goal = np.column_stack([values, 0 * values]).ravel() if 2 * len(values) == n else values
        if len(goal) != n or not (np.abs(goal) < 1e6).all():
            self.wiring.say(
                f"goal refused: expected {n // 2} or {n} finite numbers, got {values[:20]}",
                topic="goal",
            )
            return
        if refusal := self.system.refusal(goal):
            self.wiring.say(f"the goal will not be reached: {refusal}", topic="goal")
        self.goal = goal

    def _on_desired(self, received: Any) -> None:
        values, m = np.array(received.data), self.system.prior.inputs
        if len(values) == m and np.isfinite(values).all():
            self._desired, self._desired_at = self._joints.efforts(values), time.monotonic()
        else:
            self.wiring.say(
                f"desired command refused: expected {m} finite numbers, got {values[:20]}",
                topic="desired",
            )

    def desired(self) -> Array | None:
        """The command that is asked for, unless it is stale."""
        return (
            self._desired
            if time.monotonic() - self._desired_at <= self.wiring["desired_timeout"]
            else None
        )
