"""Draws each plan for RViz: the path of the last link's mass, its tube, and where it rests."""

from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Quaternion, Vector3
from rclpy.node import Node
from scipy.spatial.transform import Rotation
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from ..core.arrays import Array
from ..loop.recorded import plan_from
from ..simulators.models import plant_model, tip_position
from .common.endpoints import Endpoints, message, run

_THINNEST, _REST_SIZE = 0.005, 0.04


def _xyz(kind: Any, values: Array) -> Any:
    return kind(**dict(zip("xyzw", values.tolist(), strict=False)))


class MarkersNode(Node):
    """The tube is mapped to space through the linearised kinematics, so it is for the eye only."""

    def __init__(self) -> None:
        super().__init__("markers")
        endpoints = self.endpoints = Endpoints(self, "markers")
        plant = endpoints.plant()
        self._system, self._joints = plant.system, plant.settings.joints
        self._tip = tip_position(plant_model(plant, endpoints["sdf"]).sdf, self._joints.names)
        self._publisher = endpoints.publisher("markers")
        endpoints.subscribe("plan", self._draw)

    def _position(self, state: Array) -> Array:
        return self._tip(self._joints.readings(state)[0])

    def _draw(self, received: Any) -> None:
        if (plan := plan_from(self._system, received)) is None:
            return
        n = self._system.prior.outputs
        path = Marker(
            ns="path", type=Marker.LINE_STRIP, color=ColorRGBA(r=0.1, g=0.4, b=0.9, a=1.0)
        )
        path.scale.x, markers = 0.01, [Marker(action=Marker.DELETEALL), path]
        for t, (centre, shape) in enumerate(
            zip(plan.centres[:, :n], plan.shapes[:, :n, :n], strict=True)
        ):
            position = self._position(centre)
            slope = (
                np.column_stack(
                    [self._position(centre + step) - position for step in 1e-6 * np.eye(n)]
                )
                / 1e-6
            )
            values, axes = np.linalg.eigh(slope @ shape @ slope.T)
            ball = Marker(
                ns="tube", id=t, type=Marker.SPHERE, color=ColorRGBA(r=0.1, g=0.7, b=0.4, a=0.4)
            )
            ball.pose.position = _xyz(Point, position)
            ball.pose.orientation = _xyz(
                Quaternion, Rotation.from_matrix(axes * np.linalg.det(axes)).as_quat()
            )
            ball.scale = _xyz(Vector3, 2 * np.sqrt(np.maximum(values, _THINNEST**2)))
            path.points.append(ball.pose.position)
            markers.append(ball)
        rest = Marker(ns="rest", type=Marker.CUBE, color=ColorRGBA(r=0.9, g=0.6, b=0.0, a=1.0))
        rest.pose.position = _xyz(Point, self._position(plan.rest[:n]))
        rest.scale = _xyz(Vector3, np.full(3, _REST_SIZE))
        markers.append(rest)
        for marker in markers:
            marker.header.frame_id, marker.lifetime.sec = "world", 1
        self._publisher.publish(message("markers", markers=markers))


def main() -> int:
    """Run the node."""
    return run(MarkersNode)


if __name__ == "__main__":
    raise SystemExit(main())
