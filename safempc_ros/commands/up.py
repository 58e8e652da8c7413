"""`safempc up`."""

import tempfile
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path

from ..bringup.graph import SIMULATORS, Options, describe
from ..bringup.supervisor import Supervisor, isolate
from ..errors import InputError
from ..learning.storage.model_format import load_model
from ..nodes.common.messages import require_messages
from ..plants.loader import load_plant, parse_overrides
from . import Outcome, add_run_options, assignments, at_least


def add_arguments(parser: ArgumentParser) -> None:
    add_run_options(parser)
    add = parser.add_argument
    add(
        "--sim",
        choices=SIMULATORS,
        default="builtin",
        help="none commands a real robot, on your ROS domain",
    )
    add("--record", type=Path, metavar="BAG", help="write a rosbag2 to this new folder")
    add(
        "--store",
        type=Path,
        metavar="DIR",
        help="keep transitions and models here, and resume from them",
    )
    add("--namespace", default="", help="the namespace of all nodes and topics")
    add("--joint-states", default=Options.joint_states, metavar="TOPIC", help="the robot's states")
    add(
        "--commands",
        default=Options.commands,
        metavar="TOPIC",
        help="the robot's commands, such as effort_controller/commands",
    )
    add(
        "--lockstep",
        action=BooleanOptionalAction,
        help="the simulator waits for each command; the default in Gazebo",
    )
    add("--speed", type=float, default=1.0, help="simulated seconds per second")
    add("--use-sim-time", action="store_true", help="follow /clock, as for a simulator of your own")
    add(
        "--autostart",
        action=BooleanOptionalAction,
        default=True,
        help="configure and activate the controller without being asked",
    )
    add("--gui", action="store_true", help="open Gazebo's viewer")
    add(
        "--sdf", type=Path, metavar="FILE", help="a Gazebo model to use in place of the shipped one"
    )
    add("--priority", type=at_least(0), default=0, help="the controller's SCHED_FIFO priority")
    add("--cpus", default="", help="the controller's processors, such as 2,3")
    add(
        "--domain",
        type=at_least(0),
        metavar="ID",
        help="the ROS domain of a simulation; by default a free one",
    )


def run(arguments: Namespace) -> Outcome:
    overrides, simulated = assignments(arguments), arguments.sim != "none"
    plant = load_plant(arguments.plant, parse_overrides(overrides))
    if arguments.model:
        load_model(plant.system, arguments.model)
    if (arguments.domain or 0) > 232:
        raise InputError(f"--domain: expected at most 232, got {arguments.domain}")
    with tempfile.TemporaryDirectory(prefix="safempc-") as scratch:
        options = Options(
            plant=str(plant.path),
            overrides=";".join(overrides),
            sim=arguments.sim,
            namespace=arguments.namespace,
            joint_states=arguments.joint_states,
            commands=arguments.commands,
            model=str(arguments.model or ""),
            record=str(arguments.record or ""),
            store=str(arguments.store or (scratch if simulated else "")),
            seed=arguments.seed,
            drive_back=arguments.drive_back,
            lockstep=arguments.lockstep,
            speed=arguments.speed,
            use_sim_time=arguments.use_sim_time,
            autostart=arguments.autostart,
            gui=arguments.gui,
            sdf=str(arguments.sdf or ""),
            priority=arguments.priority,
            cpus=arguments.cpus,
        )
        processes = describe(options, Path(scratch), listeners=1)
        if simulated:
            print(
                f"{plant.system.name} on loopback, ROS_DOMAIN_ID={isolate(arguments.domain)}",
                flush=True,
            )
        require_messages()
        from ..nodes.observer import Observer  # It needs the messages that were just built.

        with (
            Observer(plant.system, arguments.namespace, arguments.json) as observer,
            Supervisor(processes) as graph,
        ):
            progress = observer.progress
            while not (progress.done or observer.failure or graph.interrupted or graph.failure()):
                observer.spin()
            if not (simulated or graph.interrupted or progress.stopped) and observer.heard:
                # Ending the nodes would end in the stop command, so that is the operator's
                # decision until it has been sent anyway.
                news = graph.failed or observer.failure or "holding the goal"
                print(f"{news}; the nodes run on until Ctrl-C", flush=True)
                while not (graph.interrupted or progress.stopped) and graph.holds_plant():
                    observer.spin()
    if failure := graph.failed or observer.failure:
        print(f"safempc: {failure}")
    document = {"episodes": progress.episodes, "violations_between_episodes": progress.between}
    passed = not (failure or progress.violations)
    return document | ({"error": failure} if failure else {}), passed
