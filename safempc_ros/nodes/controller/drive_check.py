"""Asks ros2_control whether the controller that takes the commands is active.

A forward controller subscribes as soon as it is configured, and discards what it gets until then.
"""

import time
from importlib.util import find_spec
from typing import Any

from ..common.endpoints import Endpoints, interface

_ASK_INTERVAL = 0.25
# Seconds after which a request counts as lost, and a silent manager no longer holds up the start.
_PATIENCE = 3.0


class DriveCheck:
    """Without ros2_control's messages, or without its manager, it finds nothing."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._endpoints, self._managers = endpoints, dict[str, "_Manager"]()
        self._installed = find_spec("controller_manager_msgs") is not None

    def inactive(self, drives: list[str]) -> str:
        """Names one of these nodes that is a controller and not active, if there is one."""
        for drive in drives if self._installed else []:
            namespace, _, name = drive.rpartition("/")
            if namespace not in self._managers:
                self._managers[namespace] = _Manager(self._endpoints, namespace)
            states = self._managers[namespace].states()
            if states is None:
                return f"{namespace}/controller_manager has not yet said whether {name} is active"
            if states.get(name, "active") != "active":
                return (
                    f"{drive} is {states[name]}, and would discard the commands: run "
                    f"ros2 control set_controller_state {name} active"
                )
        return ""


class _Manager:
    def __init__(self, endpoints: Endpoints, namespace: str) -> None:
        kind, node = interface("controller_manager_msgs/srv/ListControllers"), endpoints.node
        self._client = node.create_client(kind, f"{namespace}/controller_manager/list_controllers")
        endpoints.on_close(lambda: node.destroy_client(self._client))
        self._states: dict[str, str] | None = None
        self._request: Any = None
        self._asked_at = -_PATIENCE

    def states(self) -> dict[str, str] | None:
        """Each controller's state by the latest answer, or None while the first is awaited."""
        if not self._client.service_is_ready():
            return {}
        waited = time.monotonic() - self._asked_at
        if self._request is not None and self._request.done():
            self._states = {each.name: each.state for each in self._request.result().controller}
            self._request = None
        elif self._request is not None and waited > _PATIENCE:
            self._client.remove_pending_request(self._request)
            self._states, self._request = {}, None
        if self._request is None and waited > _ASK_INTERVAL:
            self._request = self._client.call_async(self._client.srv_type.Request())
            self._asked_at = time.monotonic()
        return self._states
