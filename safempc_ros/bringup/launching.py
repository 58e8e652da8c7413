"""Turns the graph's description into a launch description. Each launch file is one call."""

import atexit
import os
import shutil
import tempfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, LogInfo, OpaqueFunction, Shutdown
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ..errors import InputError
from ..files import data_path
from ..plants.fields import Flag, Number
from ..plants.loader import load_plant, parse_overrides
from ..simulators.models import robot_description
from .graph import Options, Process, describe
from .interfaces import LAUNCHER

_PARSERS = {bool: Flag(), type(None): Flag(), int: Number(0, whole=True), float: Number()}
# Our nodes end with the launch by themselves. Other programs need the kernel to tell them.
_TIED = "setpriv --pdeathsig INT" if shutil.which("setpriv") else None


def _options(context: Any) -> Options:
    values: dict[str, Any] = {}
    for field in fields(Options):
        text, parser = (
            LaunchConfiguration(field.name).perform(context),
            _PARSERS.get(type(field.default)),
        )
        if text != str(field.default):
            values[field.name] = parser.parse(text, field.name) if parser else text
    return Options(**values)


def _action(process: Process, environment: dict[str, str], guarded: bool) -> Any:
    def on_exit(event: Any, context: Any) -> Any:
        if context.is_shutdown or not process.essential:
            return None
        if process.name == "controller" and guarded and event.returncode not in (1, 2):
            return LogInfo(msg="the controller has ended; the guard holds the plant")
        if event.returncode:  # An exception is the only way to a non-zero exit status.
            raise RuntimeError(f"{process.name} ended with status {event.returncode}")
        return Shutdown(reason=f"{process.name} ended")

    common = {
        "output": "screen",
        "additional_env": environment | process.environment,
        "on_exit": on_exit,
    }
    if process.command:
        return ExecuteProcess(cmd=list(process.command), name=process.name, prefix=_TIED, **common)
    # With a stated type, launch does not read text such as `a: b` or `1` as YAML.
    parameters = {
        name: ParameterValue(value, value_type=type(value))
        for name, value in process.parameters.items()
    }
    return Node(
        package="safempc_ros",
        executable=process.name,
        namespace=process.namespace,
        parameters=[parameters],
        remappings=list(process.remappings.items()),
        respawn=process.name in ("learner", "guard"),
        respawn_delay=2.0,
        **common,
    )


def _viewer(options: Options, environment: dict[str, str]) -> list[Any]:
    plant = load_plant(options.plant, parse_overrides([options.overrides]))
    urdf = ParameterValue(robot_description(plant, options.sdf), value_type=str)
    common = {"namespace": options.namespace, "additional_env": environment, "prefix": _TIED}
    return [
        Node(
            package="robot_state_publisher",
            executable="robot_state_publisher",
            parameters=[{"robot_description": urdf}],
            remappings=[("joint_states", options.joint_states)],
            **common,
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(data_path("config", "view.rviz"))],
            **common,
        ),
    ]


def _expand(context: Any) -> list[Any]:
    options, rviz = (
        _options(context),
        Flag().parse(LaunchConfiguration("rviz").perform(context), "rviz"),
    )
    if not options.plant:
        raise InputError("plant: missing; give plant:=NAME or plant:=FILE")
    scratch = Path(tempfile.mkdtemp(prefix="safempc-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    environment, actions = {LAUNCHER: str(os.getpid())}, []
    if options.sim != "none":
        # A simulation starts afresh, and must never reach a robot: it stays on this host and
        # off the default domain.
        domain = LaunchConfiguration("domain").perform(context)
        environment |= {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_STATIC_PEERS": "",
            "ROS_DOMAIN_ID": domain,
        }
        options = replace(options, store=options.store or str(scratch))
        if domain != os.environ.get("ROS_DOMAIN_ID", "0"):
            actions.append(
                LogInfo(msg=f"simulating on loopback; to look, export ROS_DOMAIN_ID={domain}")
            )
    processes = describe(
        replace(options, markers=options.markers or rviz), scratch, observed=not options.shadow
    )
    guarded = options.sim == "none" and any(process.name == "guard" for process in processes)
    actions += [_action(process, environment, guarded) for process in processes]
    return actions + (_viewer(options, environment) if rviz else [])


def launch_description(**defaults: str) -> LaunchDescription:
    """Every field of `Options` as an argument, with these defaults."""
    arguments = [
        DeclareLaunchArgument(
            field.name,
            default_value=defaults.get(field.name, str(field.default)),
            description=field.metadata["description"],
        )
        for field in fields(Options)
    ]
    arguments += [
        DeclareLaunchArgument(
            "rviz", default_value="False", description="Show the model and the plan in RViz."
        ),
        DeclareLaunchArgument(
            "domain", default_value="29", description="The ROS domain of a simulation."
        ),
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_expand)])
