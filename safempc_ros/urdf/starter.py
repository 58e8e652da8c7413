"""The text of a first plant file, and of the ros2_control configuration that goes with it."""

import json
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .guesses import MASS_DOUBT, PERIOD, Guesses, Limits, variable
from .robot import FRICTION, MASS, PAYLOAD, ROTOR, Robot

# The deviation of a position and of a velocity as an industrial arm's driver reports them.
_NOISE = 0.0001, 0.005
# The weight of a velocity beside a position's 1: its root is about an error's time constant.
_DAMPING = 0.003
_EPISODES, _STEPS = 3, 200
_CONTROL_RATE = 1000
# Seconds before each tick at which work begins. A first plan for many joints needs them.
_LEAD = 0.004
# A link gets a parameter for its mass if it has this share of all that moves.
_HEAVY = 0.1


def flow(value: Any) -> str:
    """A value as YAML on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        plain = re.fullmatch(r"[\w./][\w./+-]*", value) and value.lower() != "null"
        return value if plain else json.dumps(value)
    if isinstance(value, Iterable):
        return "[" + ", ".join(map(flow, value)) + "]"
    return (
        str(value).lower()
        if isinstance(value, bool)
        else f"{value + 0.0:.10g}".replace("inf", ".inf")
    )


def _rough(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.2g}"))(values).tolist()


def _inwards(value: float) -> float:
    """A limit to four decimals, and never wider than it was."""
    return math.trunc(round(value * 1e4, 6)) / 1e4 if math.isfinite(value) else value


def _parameters(robot: Robot, guesses: Guesses) -> dict[str, Sequence[float]]:
    ranges: dict[str, Any] = {PAYLOAD: (0.0, guesses.payload)}
    for kind, spans in ((ROTOR, guesses.rotor), (FRICTION, guesses.viscous)):
        ranges |= {f"{name}_{kind}": span for name, span in zip(robot.names, spans, strict=True)}
    ranges = {name: _rough(span) for name, span in ranges.items() if span[1] > 0}
    for body in robot.bodies:
        if body.mass >= _HEAVY * sum(each.mass for each in robot.bodies):
            ranges[f"{robot.names[body.joint]}_{MASS}"] = 1 - MASS_DOUBT, 1 + MASS_DOUBT
    return ranges


def guessed(robot: Robot, guesses: Guesses, section: Mapping[str, Any]) -> list[str]:
    """What the user should check, each with its key."""
    adds = "adds" if section["gravity_compensated"] else "does not add"
    locked = f"dynamics.locked: {', '.join(section['locked'])} must be held still"
    return [
        f"dynamics.gravity_compensated: the driver {adds} gravity (Franka's and UR's do)",
        f"dynamics.parameters: a payload of up to {guesses.payload:.2g} kg at {robot.tip}, link "
        f"masses to {MASS_DOUBT:.0%}, and rotor inertias and friction from the effort limits",
        "joints[].dry_friction: likewise",
        *[locked] * bool(section["locked"]),
        f"period, timing and noise: {1 / PERIOD:g} Hz, no delay, and good encoders",
        "stop_command: no effort"
        + ("" if section["gravity_compensated"] else ", so the arm falls unless it has brakes"),
        "backup and task: the weights, the start and the goal",
    ]


def plant_text(
    name: str, robot: Robot, limits: Limits, guesses: Guesses, section: Mapping[str, Any]
) -> str:
    """`section` has the keys of `dynamics` that concern the URDF."""
    names, joints, bounds = [variable(each) for each in robot.names], [], {}
    # The limit is on what the motor gives, and such a driver adds to the command.
    efforts = limits.effort - guesses.heaviest * section["gravity_compensated"]
    efforts = np.where(efforts < limits.effort - 1e-3, np.floor(10 * efforts) / 10, limits.effort)
    for k, own in enumerate(names):
        joint: dict[str, Any] = {"name": robot.names[k]}
        joint |= {"position": own} if own != robot.names[k] else {}
        joint["unit"] = (
            "m" if any(each.slides for each in robot.bodies if each.joint == k) else "rad"
        )
        if np.isinf(limits.upper[k] - limits.lower[k]):
            joint["wrap"] = True
        else:
            bounds[own] = _inwards(limits.lower[k]), _inwards(limits.upper[k])
        bounds[f"{own}_rate"] = -limits.speed[k], limits.speed[k]
        if guesses.driven[k]:
            joint |= {"input": f"{own}_effort", "dry_friction": [0, _rough(guesses.dry[k])]}
            bounds[f"{own}_effort"] = -efforts[k], efforts[k]
        joints.append(joint)
    ranges, weights = _parameters(robot, guesses), guesses.weights()
    parameters = {
        key: {"value": 0 if key == PAYLOAD else _rough(np.mean(span)), "range": span}
        for key, span in ranges.items()
    }

    def block(entries: Mapping[str, Any], depth: int) -> str:
        return "\n".join(
            f"{'  ' * depth}{flow(key)}: {flow(item)}" for key, item in entries.items()
        )

    def state(pose: Any) -> str:
        return flow(np.column_stack([np.round(pose, 8), 0 * pose]).ravel())

    notes = (
        textwrap.fill(note, 100, initial_indent="# - ", subsequent_indent="#   ")
        for note in guessed(robot, guesses, section)
    )
    given = {key: value for key, value in section.items() if value or value is False}
    task = {"episodes": _EPISODES, "steps": _STEPS}
    if guesses.driven.all():
        task["input_change_weights"] = _rough(guesses.change_weights())
        task["acceleration"] = _rough(guesses.acceleration)
    # Where every joint is driven, the rest point does what a longer horizon would.
    planner = "\nplanner: {safety_horizon: 2}\n" * bool(guesses.driven.all())
    newline = "\n"
    return f"""\
# Limits are on joints: nothing here avoids collisions. Before a real robot, check these guesses:
{newline.join(notes)}
format: 1
name: {flow(name)}
period: {PERIOD}

# A list of states has each joint's position and velocity, in this order.
joints:
{newline.join(f"  - {flow(joint)}" for joint in joints)}

dynamics:
{block(given | {"payload_link": robot.tip}, 1)}
  # These are learned. The true value must lie in the range. Units are SI, and friction is viscous.
  parameters:
{block(parameters, 2)}

# From the URDF. Narrow them to keep the arm clear of itself and its surroundings.
constraints:
  bounds:
{block(bounds, 2)}

# The policy that stops the arm when there is no plan.
backup:
  setpoint: {state(guesses.start)}
  state_weights: {flow(_rough(weights[0]))}
  {"acceleration" if guesses.driven.all() else "input"}_weights: {flow(_rough(weights[1]))}
{planner}
noise: {flow(_NOISE * len(names))}
timing: {flow({"lead": _LEAD})}

# Episodes start at the backup setpoint.
task:
  goal: {state(guesses.goal)}
  weights: {flow((1, _DAMPING) * len(names))}
{block(task, 1)}

# The truth, for simulators. The controller does not see it.
simulation:
  parameters: {flow({PAYLOAD: _rough(0.7 * ranges[PAYLOAD][1])})}
"""


def control_text(driven: Sequence[str], plant_file: str) -> str:
    """Controllers that publish the joint states and pass efforts on."""
    return f"""\
# For a hardware interface that offers effort on these joints. Spawn both controllers, then:
#   ros2 launch safempc_ros robot.launch.py plant:={plant_file}
controller_manager:
  ros__parameters:
    # A command waits up to one cycle, so count that in the plant file's timing.
    update_rate: {_CONTROL_RATE}
    joint_state_broadcaster:
      type: joint_state_broadcaster/JointStateBroadcaster
    effort_controller:
      type: forward_command_controller/ForwardCommandController

effort_controller:
  ros__parameters:
    joints: {json.dumps(list(driven))}
    interface_name: effort
"""
