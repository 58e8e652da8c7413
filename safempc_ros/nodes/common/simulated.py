"""What the built-in plant and the Gazebo bridge share: the topics of a real robot."""

import math
import time
from typing import Any

import numpy as np
from rclpy.node import Node

from ...core.arrays import Array
from ...plants.simulator import Simulator
from .clocks import monotonic_at
from .endpoints import Endpoints, interface, message, stamped

# States come five times a period, as long as that lies between these seconds, and at least twice.
_STATES_PER_PERIOD, _STATE_INTERVALS = 5, (0.002, 0.005)


class SimulatedPlant(Node):
    """A plant is held at the start until its first command, as a hand would hold a real one."""

    def __init__(self, role: str) -> None:
        super().__init__(role)
        endpoints = self.endpoints = Endpoints(self, role)
        self.plant = endpoints.plant()
        self.system, self.joints = self.plant.system, self.plant.settings.joints
        self.simulator, self.lockstep = (
            Simulator(self.plant, endpoints["seed"]),
            endpoints["lockstep"],
        )
        self.period = round(self.system.prior.period * 1e9)
        interval = np.clip(self.system.prior.period / _STATES_PER_PERIOD, *_STATE_INTERVALS)
        self.slices = max(math.ceil(self.system.prior.period / interval - 1e-9), 2)
        self._states = endpoints.publisher("joint_states")
        self._truth = endpoints.publisher("true_states") if endpoints["publish_truth"] else None
        self._clock_topic = (
            endpoints.publisher("/clock") if role != "plant" or self.keeps_time else None
        )
        self._latest: Any = None
        #: The monotonic time at which the latest state went out.
        self.published_at = 0.0
        self.commands = endpoints.subscribe(
            "commands", self._on_command, polled=not self.lockstep, qos_profile=10
        )
        self.create_service(interface("safempc_ros/srv/ResetPlant"), "reset_plant", self._on_reset)
        if self.lockstep:
            # The plant stands still, and a best-effort subscriber may have missed its state.
            endpoints.timer(0.05, lambda: self._latest and self._states.publish(self._latest))

    @property
    def keeps_time(self) -> bool:
        """Whether time is simulated."""
        return bool(self.endpoints["own_clock"] or self.lockstep or self.endpoints["speed"] != 1)

    def apply(self, command: Array, sent_at: float) -> None:
        """Take an input, in the plant file's signs, sent at this monotonic time."""
        raise NotImplementedError

    def reset(self) -> int:
        """Go to the start, and return the last stamp from before that."""
        raise NotImplementedError

    def _on_command(self, received: Any, info: dict[str, int]) -> None:
        efforts = np.array(received.data)
        if len(efforts) == self.system.prior.inputs and np.isfinite(efforts).all():
            self.apply(
                self.joints.efforts(efforts),
                min(monotonic_at(info["source_timestamp"]), time.monotonic()),
            )
        else:
            self.endpoints.say(f"command refused: {efforts[:20]}", topic="command")

    def _on_reset(self, request: Any, response: Any) -> Any:
        response.stamp.sec, response.stamp.nanosec = divmod(self.reset(), 10**9)
        return response

    def publish(self, stamp: int, state: Array, acting: Array) -> None:
        """Publish one true state as the sensors see it, and then the time."""
        effort = np.zeros(len(self.joints.names))
        effort[self.joints.driven] = self.joints.efforts(acting)

        def joint_state(values: Array, estimated: Array) -> Any:
            position, velocity = self.joints.readings(values)
            fields = {
                "position": position,
                "velocity": np.where(estimated, np.nan, velocity),
                "effort": effort,
            }
            return stamped(message("joint_states", name=self.joints.names, **fields), stamp)

        self._latest = joint_state(self.simulator.read(state), self.joints.estimated)
        self.published_at = time.monotonic()
        self._states.publish(self._latest)
        if self._clock_topic:
            self._clock_topic.publish(message("/clock", clock=self._latest.header.stamp))
        if self._truth:
            self._truth.publish(joint_state(state, np.array(False)))
