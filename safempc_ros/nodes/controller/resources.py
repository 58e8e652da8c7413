"""Everything that a configured controller holds."""

import time
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.planning.planner import Controller
from ...learning.storage.model_format import load_model
from ..common.command_lock import CONTROLLER
from ..common.endpoints import Endpoints, interface, message
from ..common.plant_link import PlantLink, prepare_to_tick, rehearse
from .diagnostics import Diagnostics
from .drive_check import DriveCheck
from .inbox.channel import Note
from .inbox.process import Inbox
from .learner_link import LearnerLink
from .prepared import Prepared, prepare
from .solver_process import START_TIMEOUT, SolverProcess
from .trajectories import Trajectories

_HUNG_AFTER = 1.0
# The end of a tick's time is kept from the solver, to certify and publish in. Before that, it
# starts no further evaluation. Each is so many seconds, but at most a share of the tick's time.
_RESERVE, _WRAP_UP, _MOST_SHARE = 0.001, 0.0007, 0.2


class Resources:
    """The control loop with its solver, topics and inputs. `endpoints.close()` releases it all."""

    def __init__(self, endpoints: Endpoints) -> None:
        self.endpoints, settings = endpoints, endpoints.plant().settings
        self.settings = settings
        system = self.system = settings.system
        self.lockstep, self.shadow = endpoints["lockstep"], endpoints["shadow"]
        model = (
            load_model(system, endpoints["model"]) if endpoints["model"] else system.initial_model()
        )
        #: In lockstep, seconds that a solve may take.
        self.patience = (
            START_TIMEOUT if self.lockstep or system.planner.solver == "ipopt" else _HUNG_AFTER
        )
        # A server drops its answer to a client that it has not discovered. Readers are discovered
        # in order, so the first state shows that the simulator knows this one.
        self.reset_client = None
        if endpoints["reset_plant"]:
            self.reset_client = endpoints.node.create_client(
                interface("safempc_ros/srv/ResetPlant"), "reset_plant"
            )
            endpoints.on_close(lambda: endpoints.node.destroy_client(self.reset_client))
        prepared = prepare(system, model)
        self.solver = SolverProcess(
            settings,
            prepared.model,
            prepared.file,
            self.patience,
            lambda process: prepare_to_tick(endpoints, process),
        )
        endpoints.on_close(self.solver.close)
        most_points = max(system.learning.max_points, len(model.posterior.points))
        self._inbox = Inbox(endpoints, settings, most_points)
        self.controller = Controller(system, self.solver)
        self.plant = PlantLink(
            endpoints, settings, None if self.shadow else CONTROLLER, self.lockstep
        )
        self.feed, self.drive_check = self.plant.feed, DriveCheck(endpoints)
        self.learner = LearnerLink(endpoints, self._inbox, system)
        self.diagnostics = Diagnostics(endpoints, self.controller, self._details)
        self.status, self.plan = endpoints.publisher("status"), endpoints.publisher("plan")
        self._model_in_use = endpoints.publisher("model_in_use")
        endpoints.publisher("settings").publish(message("settings", data=settings.to_json()))
        self.goal = system.task.goal
        self.trajectories = Trajectories(
            endpoints, self._inbox, self.controller, settings.joints, partial(setattr, self, "goal")
        )
        self._inbox.handlers["goal"] = self._on_goal
        self.solver.wait_until_ready()
        self._inbox.wait_until_ready()
        self._use(prepared)
        rehearse(self.controller)
        prepare_to_tick(endpoints)

    def _details(self) -> tuple[str, dict[str, object]]:
        status = self.learner.status
        trouble = self.learner.refusal or (status.reason if status and not status.accepted else "")
        return trouble, {
            "refused states": self.feed.refused,
            "driver's clock ahead (ms)": f"{1e3 * self.feed.buffer.clock_ahead:.0f}",
            "solver restarts": self.solver.restarts,
        }

    def _use(self, prepared: Prepared) -> None:
        self.controller.set_model(prepared.model, prepared.tubes)
        self._model_in_use.publish(prepared.message)

    def _take(self, prepared: Prepared) -> bool:
        # A learner that starts with nothing must not take a good model away.
        if self.controller.model.version and not prepared.model.version:
            prepared.file.close()
        elif self.solver.switch_to(prepared.model, prepared.file):
            self._use(prepared)
        else:
            return False
        return True

    def maintain(self) -> None:
        """The work between ticks: read the inbox, talk to the learner, replace the solver."""
        self._inbox.read()
        self.learner.send()
        self.learner.deliver(self._take)
        if self.solver.maintain():
            self.endpoints.say("the solver died or hung, and is restarted")

    def limit_solver(self, began: float, speed: float) -> None:
        """Set the deadline for a tick. The speed is 0 in lockstep, where the plant waits."""
        timing, solver = self.system.timing, self.solver
        most = _MOST_SHARE * (timing.lead + timing.jitter) / speed if speed else np.inf
        allowed = timing.jitter / speed - min(_RESERVE, most) if speed else self.patience
        solver.deadline, solver.missed = began + allowed, False
        solver.wrap_up = solver.deadline - min(_WRAP_UP, most)

    def _on_goal(self, note: Note) -> None:
        self.trajectories.cancel("replaced by a goal")
        self.goal = np.array(note["state"])

    def desired(self) -> Array | None:
        """The command that is asked for, unless it is stale."""
        latest = self._inbox.desired.read()
        fresh = time.monotonic() - latest[0] <= self.endpoints["desired_timeout"]
        return latest[1:].copy() if fresh else None
