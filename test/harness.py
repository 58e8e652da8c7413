"""Real nodes in their own processes, and a node in this one that listens and interferes."""

import contextlib
import copy
import itertools
import os
import signal
import subprocess
import sys
import threading
from collections import defaultdict
from dataclasses import replace

import numpy as np
import psutil
import rclpy
from forks import Fork
from helpers import wait_for
from lifecycle_client import LifecycleClient
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from safempc_ros import load_plant
from safempc_ros.bringup.graph import Options, describe
from safempc_ros.bringup.interfaces import TOPICS
from safempc_ros.bringup.supervisor import command_line, start, stop
from safempc_ros.nodes.common.endpoints import (
    Polled,
    interface,
    message,
    nanoseconds,
    qos,
    take_all,
)
from safempc_ros.plants.loader import parse_overrides
from safempc_ros.processes import hurry_receivers, make_real_time

_numbers = itertools.count()
HEARD = "status", "transitions", "learner_status", "/diagnostics"
_MODULES = {"controller": "safempc_ros.nodes.controller.node"}


class Graph:
    """Unless in `real_time`, the built-in plant keeps the time, and waits for each command."""

    def __init__(self, folder, real_time, plant="cartpole", **options):
        folder.mkdir()
        self.folder, self.namespace = folder, f"/test{os.getpid()}_{next(_numbers)}"
        builtin = options.get("sim", "builtin") == "builtin"
        self._patient = builtin and not (real_time or options.get("lockstep"))
        self._modules = _MODULES | ({"plant": "patient_plant"} if self._patient else {})
        options.setdefault("use_sim_time", self._patient)
        # Where it is allowed, so that the solver meets its deadline, which is on the wall clock.
        options.setdefault("priority", 0 if options.get("lockstep") else 40)
        options = Options(plant, namespace=self.namespace, store=str(folder / "store"), **options)
        self.plant = load_plant(plant, parse_overrides([options.overrides]))
        self.processes = {each.name: each for each in describe(options, folder, listeners=1)}
        for name in {"plant", "gazebo_bridge"} & set(self.processes):
            self.set(name, publish_truth=True)
        self.children, self.heard, self.sent_at = {}, defaultdict(list), []
        self._context, self._publishers, self._running = rclpy.Context(), {}, True
        self._clock_topic, self._reading = "clock", threading.Lock()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        # The second is hidden, so that an automatic start does not take it for the drive.
        self.node, self._bystander = (
            rclpy.create_node(
                name,
                namespace=self.namespace,
                context=self._context,
                start_parameter_services=False,
            )
            for name in ("test", "_test")
        )
        for topic in HEARD:
            self.listen(topic)
        self.listen("commands", self._on_command, node=self._bystander)
        # Waking for each of these would cost more than the controller does.
        self._true_states = self.listen("true_states", callback_group=Polled())
        self._lifecycle = LifecycleClient(self.node)
        self.state, self.transition = self._lifecycle.state, self._lifecycle.transition
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._executor.add_node(self._bystander)
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        with contextlib.suppress(OSError):  # As a relay, it is part of the rig.
            make_real_time(0, 30, set())
            hurry_receivers(30)
        while self._running:
            self._executor.spin_once(0.05)
            self._read_truth()

    def _on_command(self, received, info):
        self.sent_at.append(info["source_timestamp"] / 1e9)
        self.heard["commands"].append(received)

    def _read_truth(self):
        with self._reading:
            self.heard["true_states"] += [state for state, _ in take_all(self._true_states)]
        return self.heard["true_states"]

    def listen(self, topic, callback=None, name=None, node=None, **options):
        profile, kept = qos(topic), self.heard[topic]
        profile.depth = max(profile.depth, 2000)
        return (node or self.node).create_subscription(
            interface(TOPICS[topic].type),
            name or topic,
            callback or (lambda received: kept.append(received)),
            profile,
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            **options,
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

    def relay(self, topic, change, shift=lambda: 0):
        """Pass what the plant sends or gets through `change`, which may give None.

        Simulated time follows the states through it, so that a slow relay makes none of them old.
        `shift` gives seconds to add to both.
        """
        self.remap("plant", **{topic: f"raw_{topic}"})
        if topic == "commands":
            commands = self.publisher(topic, "raw_commands")
            self.listen(topic, lambda each: (changed := change(each)) and commands.publish(changed))
            return self
        states, clock = self.publisher(topic), self.publisher("/clock", self._clock_topic)
        receipts = self.node.create_publisher(clock.msg_type, "relayed", 1)
        self.remap("plant", **{"/clock": "raw_clock"})

        def pass_on(state):
            receipt = message("/clock", clock=copy.copy(state.header.stamp))
            state.header.stamp.sec += shift()
            now = message("/clock", clock=copy.copy(state.header.stamp))
            if changed := change(state):
                states.publish(changed)
            if self._patient:
                clock.publish(now)
                receipts.publish(receipt)

        self.listen(topic, pass_on, f"raw_{topic}")
        return self

    def as_robot(self):
        """The command that controls this graph's plant as if it were a robot. Call it first."""
        self._clock_topic = "/clock"
        self.remap("plant", **{"/clock": "/clock"})
        command = [sys.executable, "-m", "safempc_ros", "up", str(self.plant.path), "--sim=none"]
        command += [f"--namespace={self.namespace}", f"--store={self.folder / 'store'}"]
        return [*command, "--priority=40", *["--use-sim-time"] * self._patient]

    def set(self, name, **parameters):
        self.processes[name] = replace(
            self.processes[name], parameters=self.processes[name].parameters | parameters
        )

    def remap(self, name, **topics):
        self.processes[name] = replace(
            self.processes[name], remappings=self.processes[name].remappings | topics
        )

    def prefix(self, name, *words):
        """Start a node in a new interpreter, under the program that these words name, if any."""
        self.processes[name] = replace(
            self.processes[name], command=(*words, *command_line(self.processes[name]))
        )

    def start(self, *names):
        """The plant comes last, so that the controller cannot begin before it is being heard."""
        names = names or tuple(self.processes)
        present, both = {*names, *self.children}, {"controller", "plant"} <= set(names)
        if "controller" in names and ({"learner", "guard"} & set(self.processes)) - present:
            guarded = "guard" in present
            timeout = 0.0 if both and not guarded else 1.5
            self.set("controller", listeners=1 + guarded, learner_timeout=timeout)
        for name in sorted(names, key=lambda name: name == "plant"):
            if name == "plant" and both:
                self._wait(self._lifecycle.wait_until_known)
            self.children[name] = self._spawn(name)
        return self

    def start_robot(self):
        """Start the plant once `up` has its controller running, for which it would idle long."""
        self._wait(self._lifecycle.wait_until_known)
        # Its commands come from a relay, or else from the controller and the guard.
        senders = {"TEST_COMMAND_SENDERS": "1" if "commands" in self._publishers else "2"}
        plant = self.processes["plant"]
        self.processes["plant"] = replace(plant, environment=plant.environment | senders)
        self.start("plant")

    def _spawn(self, name):
        process, path = self.processes[name], self.folder / f"{name}.log"
        with path.open("a") as log:
            if process.command:
                return start(process, stdout=log, stderr=subprocess.STDOUT)
        module = self._modules.get(name, f"safempc_ros.nodes.{process.name}")
        environment = os.environ | process.environment
        return Fork(module, command_line(process)[3:], environment, path, path)

    def _wait(self, waiting, context=lambda: ""):
        """A wait that fails shows the nodes' logs."""
        try:
            return waiting()
        except AssertionError as error:
            lines = [str(error), *map(self.log, self.children), str(context())]
            raise AssertionError("\n".join(lines)) from None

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
        living = [each for each in children if each.status() != psutil.STATUS_ZOMBIE]
        return next(each for each in living if "solver_worker" in " ".join(each.cmdline()))

    def next(self, topic, condition=lambda _: True, seconds=60, since=None):
        """The first message that meets a condition, from now on or after the first `since`."""
        heard = self.heard[topic]
        seen = len(heard) if since is None else since

        def found():
            nonlocal seen
            batch = heard[seen:]
            seen += len(batch)
            return next(filter(condition, batch), None)

        return self._wait(lambda: wait_for(found, seconds, topic), lambda: heard[-1:])

    def status(self, seconds=60, step=0, since=None, **wanted):
        """At this step or a later one, since a busy machine may be slow to discover the topic."""

        def meets(each):
            return each.step >= step and all(getattr(each, k) == v for k, v in wanted.items())

        return self.next("status", meets, seconds, since)

    def at_full_speed(self):
        return self.next("status", lambda each: each.phase == "episode" and each.estimate[1] > 1.5)

    def run_for(self, seconds):
        """Wait for this much of the plant's own time."""
        end = nanoseconds(self.next("true_states").header.stamp) + seconds * 1e9
        self.next(
            "true_states", lambda each: nanoseconds(each.header.stamp) > end, 60 + 10 * seconds
        )

    def now(self):
        """The plant's time, in nanoseconds."""
        return nanoseconds(self._read_truth()[-1].header.stamp)

    def truth(self):
        joints = self.plant.settings.joints
        heard = wait_for(self._read_truth, what="the true states")[:]
        states = np.array([joints.state(each.name, each.position, each.velocity) for each in heard])
        states[:, 1::2] = joints.signs * [each.velocity for each in heard]  # Reported or not.
        return states

    def violations(self):
        return int((self.plant.system.state_constraints.excess(self.truth()) > 0).any(axis=1).sum())

    def diagnostics(self, node="controller", saying=""):
        """The next entry that says this. One from before the last status may still be under way."""

        def meets(array):
            entry = array.status[0]
            return entry.name.startswith(f"{self.namespace}/{node}:") and saying in entry.message

        (entry,) = self.next("/diagnostics", meets).status
        return entry, {pair.key: pair.value for pair in entry.values}

    def activate(self):
        """Once the diagnostics name nothing that stands in the way."""
        wait_for(lambda: self.diagnostics()[0].message == "inactive", what="readiness")
        assert self.transition("activate"), self.log("controller")

    def close(self):
        for name in self.processes:
            if child := self.children.get(name):
                child.send_signal(signal.SIGCONT)
                child.kill() if name in ("controller", "guard") else None
                stop(child)
        self._running = False
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()
        self._bystander.destroy_node()
        self._context.try_shutdown()
        for name in self.children:
            assert "Traceback" not in self.log(name), self.log(name)
