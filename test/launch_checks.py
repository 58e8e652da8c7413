"""What a launched graph must do. test/bringup checks it under launch_testing, and under `up`."""

import contextlib
import threading

from helpers import OPTIMUM, wait_for

from safempc_ros.analysis.replay import replay

EPISODES = 3
TRANSITIONS = [
    ("activate", "unconfigured"),
    ("configure", "inactive"),
    ("cleanup", "unconfigured"),
    ("configure", "inactive"),
    ("activate", "active"),
    ("deactivate", "inactive"),
    ("shutdown", "finalized"),
]


@contextlib.contextmanager
def spinning_node(namespace=""):
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    context, ended = rclpy.Context(), threading.Event()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("test", namespace=namespace, context=context)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(node)

    def spin():
        while not ended.is_set():
            executor.spin_once(0.05)

    thread = threading.Thread(target=spin)
    thread.start()
    try:
        yield node
    finally:
        ended.set()
        thread.join()
        executor.shutdown()
        node.destroy_node()
        context.try_shutdown()


def check_lifecycle(namespace):
    """Every node starts, and a controller that does not start itself makes each transition."""
    from diagnostic_msgs.msg import DiagnosticArray
    from lifecycle_client import LifecycleClient

    with spinning_node(namespace) as node:
        controller, reports = LifecycleClient(node), []
        node.create_subscription(
            DiagnosticArray, "/diagnostics", lambda each: reports.extend(each.status), 10
        )
        expected = {(name, f"/{namespace}") for name in ("controller", "guard", "learner", "plant")}
        wait_for(lambda: expected <= set(node.get_node_names_and_namespaces()), what="the nodes")
        for label, state in TRANSITIONS:
            if state == "active":
                reports.clear()
                wait_for(lambda: "inactive" in [each.message for each in reports], what="readiness")
            controller.transition(label)
            assert controller.state() == state, label


def check_learning(bag):
    """The cart-pole ran its episodes safely, and learning took it to its usual cost."""
    audit = replay(bag, {})
    costs, last = [episode["cost"] for episode in audit.episodes], audit.steps[-1]
    assert audit.passed, audit.problems
    assert "holding" in [step.phase for step in audit.steps]
    assert (len(costs), last.model_version) == (EPISODES, EPISODES), costs
    assert costs[-1] <= 1.2 * OPTIMUM < costs[0], costs
