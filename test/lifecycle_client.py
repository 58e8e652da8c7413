"""Calls a controller's lifecycle services, each time once."""

from helpers import wait_for
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.msg import Log
from rclpy.qos import DurabilityPolicy, QoSProfile


class LifecycleClient:
    """Make it within the 10 s for which the controller's first log line is kept, and spin the node.

    A server drops its answer if it has not discovered the client, and the client cannot see that.
    But a node's readers are discovered in order. So once the controller's log reaches a reader that
    is made last, the controller knows of every earlier one.
    """

    def __init__(self, node):
        self._get = node.create_client(GetState, "controller/get_state")
        self._change = node.create_client(ChangeState, "controller/change_state")
        self._name = f"{node.get_namespace()}/controller".strip("/").replace("/", ".")
        self._heard = False
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(Log, "/rosout", self._on_log, latched)

    def _on_log(self, entry):
        self._heard |= entry.name == self._name

    def wait_until_known(self):
        wait_for(lambda: self._heard, 120, "the controller's log")

    def _call(self, client, request):
        self.wait_until_known()
        assert client.wait_for_service(60), client.srv_name
        future = client.call_async(request)
        wait_for(future.done, 120, f"an answer from {client.srv_name}")
        return future.result()

    def state(self):
        return self._call(self._get, GetState.Request()).current_state.label

    def transition(self, label="", number=0):
        request = ChangeState.Request()
        request.transition.label, request.transition.id = label, number
        return self._call(self._change, request).success
