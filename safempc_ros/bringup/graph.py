"""The processes of a run. Both `safempc up` and the launch files read this description."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest
from ..files import require_writable
from ..plants.loader import load_plant, parse_overrides
from ..simulators import choice, models, ros_gz
from .interfaces import joint_topics

SIMULATORS = ("builtin", "gazebo", "gazebo-classic", "gz-sim", "ros-gz", "none")
# Seconds to wait for the learner in lockstep, where a busy machine must not change the result.
_LOCKSTEP_PATIENCE = 180.0
_NAME = r"[A-Za-z_]\w*(/[A-Za-z_]\w*)*"


def _option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"description": description})


@dataclass(frozen=True)
class Options:
    """What can vary between runs. Each field is a launch argument."""

    plant: str = _option("", "A shipped plant's name, or a plant file.")
    overrides: str = _option("", "Changes to the plant file: KEY=VALUE, separated by semicolons.")
    sim: str = _option(
        "builtin", f"One of {', '.join(SIMULATORS)}; gazebo prefers gz-sim, which is Harmonic."
    )
    namespace: str = _option("", "The namespace of all nodes and topics.")
    model: str = _option("", "A model file to start from.")
    record: str = _option("", "A new folder to record a rosbag2 in.")
    store: str = _option("", "The learner's folder; by default under ~/.ros/safempc.")
    joint_states: str = _option("joint_states", "The robot's state topic.")
    commands: str = _option("commands", "The robot's command topic.")
    use_sim_time: bool = _option(False, "Follow /clock. Gazebo, lockstep and speed imply it.")
    autostart: bool = _option(True, "Configure and activate the controller without being asked.")
    shadow: bool = _option(False, "Plan, but command nothing.")
    drive_back: bool = _option(False, "Drive a simulated plant to the start, do not reset it.")
    lockstep: bool | None = _option(
        None, "The simulator waits for each command; by default Gazebo does."
    )
    speed: float = _option(1.0, "Simulated seconds per second.")
    seed: int = _option(0, "Seeds the simulated noise.")
    gui: bool = _option(False, "Open Gazebo's viewer.")
    sdf: str = _option("", "A model in place of the shipped one, for Gazebo and markers.")
    priority: int = _option(
        0, "The SCHED_FIFO priority of the controller and the guard; 0 for none."
    )
    cpus: str = _option("", "Their processors, such as 2,3.")
    markers: bool = _option(False, "Publish the plan and its tube as markers.")


@dataclass(frozen=True)
class Process:
    """One of this package's nodes or, if `command` is given, another program."""

    name: str
    namespace: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    remappings: dict[str, str] = field(default_factory=dict)
    command: tuple[str, ...] = ()
    environment: dict[str, str] = field(default_factory=dict)
    #: Whether the run is over without it. The others are started again.
    essential: bool = True


def _simulator(options: Options) -> str:
    if options.sim not in SIMULATORS:
        raise InputError(f"unknown simulator '{options.sim}'; {suggest(options.sim, SIMULATORS)}")
    if not re.fullmatch(f"/?({_NAME})?", options.namespace, re.ASCII):
        raise InputError(f"'{options.namespace}' is not a ROS namespace")
    for topic in (options.joint_states, options.commands):
        if not re.fullmatch(f"(~?/)?{_NAME}", topic, re.ASCII):
            raise InputError(f"'{topic}' is not a ROS topic")
    if not 0.01 <= options.speed <= 100:
        raise InputError(f"speed: expected 0.01 to 100, got {options.speed}")
    if options.record:
        if Path(options.record).exists():
            raise InputError(f"{options.record} exists; a recording needs a new folder")
        require_writable(Path(options.record))
    if options.gui and options.sim in ("builtin", "none"):
        raise InputError("the viewer needs Gazebo as the simulator")
    return options.sim


def describe(
    options: Options, scratch: Path, listeners: int = 0, observed: bool = False
) -> list[Process]:
    """The processes, in the order in which to end them.

    `scratch` takes generated files. The controller waits for `listeners` more subscribers to its
    status before it starts. If `observed`, a node logs the progress.
    """
    sim = _simulator(options)
    plant = load_plant(options.plant, parse_overrides([options.overrides]))
    own_simulator, lockstep = sim in ("builtin", *choice.GAZEBOS), options.lockstep
    lockstep = sim in choice.GAZEBOS if lockstep is None else lockstep
    if plant.system.planner.solver == "ipopt" and own_simulator and not lockstep:
        logging.getLogger("safempc").warning(
            "ipopt cannot meet the deadline, so the simulator runs in lockstep"
        )
        lockstep = True
    if lockstep and not own_simulator:
        raise InputError(f"lockstep needs the built-in simulator or gazebo, not {sim}")
    sim_time = (
        options.use_sim_time or lockstep or options.speed != 1 or sim not in ("builtin", "none")
    )
    remappings = {"joint_states": options.joint_states, "commands": options.commands}
    if sim != "none" and options.namespace.strip("/"):
        remappings["/clock"] = "clock"  # Each simulator has a time of its own.

    def node(name: str, essential: bool = True, /, **parameters: Any) -> Process:
        common = {"plant": str(plant.path), "overrides": options.overrides}
        return Process(
            name, options.namespace, common | parameters, remappings, essential=essential
        )

    guarded = not (lockstep or options.shadow)
    wiring = {"use_sim_time": sim_time, "command_type": "scalars" if sim == "ros-gz" else "array"}
    driving = wiring | {"priority": options.priority, "cpus": options.cpus}
    processes = [node("guard", False, **driving)] if guarded else []
    processes.append(
        node(
            "controller",
            **driving,
            model=options.model,
            autostart=options.autostart,
            shadow=options.shadow,
            lockstep=lockstep,
            reset_plant=own_simulator and not options.drive_back,
            listeners=listeners + observed + guarded + bool(options.record),
            **({"learner_timeout": _LOCKSTEP_PATIENCE} if lockstep else {}),
        )
    )
    if not options.shadow:
        processes.append(node("learner", False, model=options.model, store=options.store))
    sdf = options.sdf and str(Path(options.sdf).resolve())
    if options.markers or sim in choice.GAZEBOS:
        models.plant_model(plant, sdf)  # A bad model is refused before anything is set up.
    if observed:
        processes.append(node("observer", False))
    if options.markers:
        processes.append(node("markers", False, sdf=sdf))
    simulated = {"seed": options.seed, "lockstep": lockstep, "speed": options.speed}
    if sim == "builtin":
        # A real robot does not wait for a processor.
        priority = options.priority and min(options.priority + 1, 99)
        processes.append(node("plant", **simulated, own_clock=sim_time, priority=priority))
    elif sim in choice.GAZEBOS:
        sim = choice.prepare(sim)
        processes.append(node("gazebo_bridge", **simulated, sim=sim, sdf=sdf, gui=options.gui))
    elif sim == "ros-gz":
        joints = plant.settings.joints
        topics = joint_topics([joints.names[k] for k in joints.driven])
        programs = ros_gz.programs(
            plant, topics, sdf, scratch, options.namespace, options.speed, options.gui
        )
        processes += [
            Process(name, command=command, environment=env) for name, command, env in programs
        ]
    if options.record:
        processes.append(node("recorder", False, **wiring, bag=options.record))
    return processes
