"""Real nodes in their own processes, and a node in this one that listens and interferes."""

import contextlib
import itertools
import os
import signal
import subprocess
import threading
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import psutil
import rclpy
from helpers import wait_for
from lifecycle_msgs.srv import ChangeState, GetState
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from safempc_ros import load_plant
from safempc_ros.bringup.graph import Options, describe
from safempc_ros.bringup.interfaces import TOPICS
from safempc_ros.bringup.supervisor import command_line, start, stop
from safempc_ros.nodes.common.endpoints import interface, message, nanoseconds, qos
from safempc_ros.plants.loader import parse_overrides
from safempc_ros.processes import hurry_receivers, make_real_time

_numbers = itertools.count()
HEARD = "status", "commands", "true_states", "transitions", "learner_status", "/diagnostics"


class Graph:
    def __init__(self, folder, plant="cartpole", **options):
        folder.mkdir()
        self.folder, self.namespace = folder, f"/test{os.getpid()}_{next(_numbers)}"
        # Where it is allowed, so that other work on the machine adds no fault of its own.
        options.setdefault("priority", 0 if options.get("lockstep") else 40)
        options = Options(plant, namespace=self.namespace, store=str(folder / "store"), **options)
        self.plant = load_plant(plant, parse_overrides([options.overrides]))
        self.processes = {each.name: each for each in describe(options, folder, listeners=1)}
        for name in {"plant", "gazebo_bridge"} & set(self.processes):
            self.set(name, publish_truth=True)
        self.children, self.heard, self.sent_at = {}, defaultdict(list), []
        self._context, self._publishers, self._running = rclpy.Context(), {}, True
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("test", namespace=self.namespace, context=self._context)
        for topic in HEARD:
            self.listen(topic)
        self.listen("commands", lambda _, info: self.sent_at.append(info["source_timestamp"] / 1e9))
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        with contextlib.suppress(OSError):  # As a relay, it is part of the rig.
            make_real_time(0, 30, set())
            hurry_receivers(30)
        while self._running:
            self._executor.spin_once(0.05)

    def listen(self, topic, callback=None, name=None):
        profile, kept = qos(topic), self.heard[topic]
        profile.depth = max(profile.depth, 500)
        callback = callback or (lambda received: kept.append(received))
        self.node.create_subscription(
            interface(TOPICS[topic].type), name or topic, callback, profile
        )

    def publisher(self, topic, name=""):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(
                interface(TOPICS[topic].type), name or topic, qos(topic)
            )
        return self._publishers[topic]

    def publish(self, topic, **fields):
        wait_for(self.publisher(topic).get_subscription_count, what=f"a subscriber to {topic}")
        self.publisher(topic).publish(message(topic, **fields))

    def relay(self, topic, change):
        """Pass what the plant sends or gets through `change`, which may give None."""
        sent = topic == "joint_states"
        publisher = self.publisher(topic, "" if sent else "raw_commands")
        self.remap("plant", **{topic: f"raw_{topic}"})
        self.listen(
            topic,
            lambda each: (changed := change(each)) and publisher.publish(changed),
            f"raw_{topic}" if sent else topic,
        )
        return self

    def set(self, name, **parameters):
        self.processes[name] = replace(
            self.processes[name], parameters=self.processes[name].parameters | parameters
        )

    def remap(self, name, **topics):
        self.processes[name] = replace(
            self.processes[name], remappings=self.processes[name].remappings | topics
        )

    def prefix(self, name, *words):
        self.processes[name] = replace(
            self.processes[name], command=(*words, *command_line(self.processes[name]))
        )

    def start(self, *names):
        names = names or tuple(self.processes)
        if "controller" in names and not ({"learner", "guard"} & set(self.processes)) <= {
            *names,
            *self.children,
        }:
            listeners = 1 + ("guard" in names or "guard" in self.children)
            self.set("controller", listeners=listeners, learner_timeout=1.5)
        for name in names:
            with (self.folder / f"{name}.log").open("a") as log:
                self.children[name] = start(
                    self.processes[name], stdout=log, stderr=subprocess.STDOUT
                )
        return self

    def end(self):
        """End the controller as Ctrl-C would, and then the recording."""
        for name in ("controller", "recorder"):
            stop(self.children[name])

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def signal(self, name, number=signal.SIGKILL):
        self.children[name].send_signal(number)

    def solver(self):
        children = psutil.Process(self.children["controller"].pid).children()
        return next(each for each in children if each.status() != psutil.STATUS_ZOMBIE)

    def next(self, topic, condition=lambda _: True, seconds=60):
        """The first message from now on that meets a condition."""
        heard, seen = self.heard[topic], len(self.heard[topic])

        def news():
            nonlocal seen
            batch = heard[seen:]
            seen += len(batch)
            return batch

        try:
            return wait_for(lambda: next(filter(condition, news()), None), seconds, topic)
        except AssertionError as error:
            raise AssertionError(
                "\n".join([str(error), *map(self.log, self.children), str(heard[-1:])])
            ) from None

    def status(self, seconds=60, step=0, **wanted):
        """At this step or a later one, since a busy machine may be slow to discover the topic."""

        def meets(each):
            return each.step >= step and all(getattr(each, k) == v for k, v in wanted.items())

        return self.next("status", meets, seconds)

    def at_full_speed(self):
        return self.next("status", lambda each: each.phase == "episode" and each.estimate[1] > 1.5)

    def run_for(self, seconds):
        """Wait for this much of the plant's own time."""
        end = nanoseconds(self.next("true_states").header.stamp) + seconds * 1e9
        self.next(
            "true_states", lambda each: nanoseconds(each.header.stamp) > end, 60 + 10 * seconds
        )

    def truth(self):
        joints, heard = self.plant.settings.joints, self.heard["true_states"][:]
        states = np.array([joints.state(each.name, each.position, each.velocity) for each in heard])
        states[:, 1::2] = joints.signs * [each.velocity for each in heard]  # Reported or not.
        return states

    def violations(self):
        return int((self.plant.system.state_constraints.excess(self.truth()) > 0).any(axis=1).sum())

    def diagnostics(self, node="controller"):
        def own(array):
            return array.status[0].name.startswith(f"{self.namespace}/{node}:")

        (entry,) = self.next("/diagnostics", own).status
        return entry, {pair.key: pair.value for pair in entry.values}

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        assert client.wait_for_service(60), name
        for _ in range(3):  # A first answer can be lost while discovery is still under way.
            future, deadline = client.call_async(request), time.monotonic() + 20
            wait_for(
                lambda future=future, deadline=deadline: (
                    future.done() or time.monotonic() > deadline
                )
            )
            if future.done():
                return future.result()
        raise AssertionError(f"no answer from {name}")

    def state(self):
        return self.call(GetState, "controller/get_state", GetState.Request()).current_state.label

    def transition(self, label="", number=0):
        request = ChangeState.Request()
        request.transition.label, request.transition.id = label, number
        return self.call(ChangeState, "controller/change_state", request).success

    def close(self):
        for name in self.processes:
            if child := self.children.get(name):
                child.send_signal(signal.SIGCONT)
                child.kill() if name in ("controller", "guard") else None
                stop(child)
        self._running = False
        self._thread.join()
        self.node.destroy_node()
        self._context.try_shutdown()
        for name in self.children:
            assert "Traceback" not in self.log(name), self.log(name)
