"""Every topic and parameter, declared once. The reference page is generated from this."""

import re
from typing import Any, NamedTuple


class Topic(NamedTuple):
    """A reliable topic unless `best_effort`. A latched one gives late joiners its last `depth`."""

    type: str
    publishers: str
    subscribers: str
    description: str
    depth: int = 100
    latched: bool = False
    best_effort: bool = False


class Parameter(NamedTuple):
    """The default gives the type. Only a `live` parameter can change while a node is running."""

    default: Any
    description: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    live: bool = False


#: The environment variable with the process id of the `ros2 launch` that a node ends with.
LAUNCHER = "SAFEMPC_LAUNCHER"

#: The controller's `control_msgs/action/FollowJointTrajectory`, where that package is installed.
TRAJECTORY_ACTION = "follow_joint_trajectory"

_ARRAY, _OWN = "std_msgs/msg/Float64MultiArray", "safempc_ros/msg/"

TOPICS = {
    "joint_states": Topic(
        "sensor_msgs/msg/JointState",
        "robot, plant",
        "controller, guard",
        "Matched by joint name. Subscribed best-effort.",
        256,
        best_effort=True,
    ),
    "commands": Topic(
        _ARRAY, "controller, guard", "robot, plant", "One effort per driven joint, in order.", 1
    ),
    "commands/JOINT": Topic(
        "std_msgs/msg/Float64",
        "controller, guard",
        "robot",
        "In place of `commands` if `command_type` is `scalars`.",
        1,
    ),
    "goal": Topic(
        _ARRAY, "you", "controller", "A new goal: the whole state, or only the positions.", 1
    ),
    "joint_trajectory": Topic(
        "trajectory_msgs/msg/JointTrajectory",
        "you",
        "controller",
        "A trajectory to follow. One without points cancels it.",
        1,
    ),
    "trajectory_result": Topic(
        "std_msgs/msg/String",
        "controller",
        "you",
        "How each trajectory ended: `complete`, `incomplete` or `refused`, and why.",
        10,
    ),
    "desired_command": Topic(
        _ARRAY,
        "you",
        "controller",
        "In filter mode, what you would send on `commands`.",
        1,
        best_effort=True,
    ),
    "emergency_stop": Topic(
        "std_msgs/msg/Bool",
        "you",
        "controller, guard",
        "True sends the stop command at once, and latches.",
        10,
    ),
    "status": Topic(
        _OWN + "Status",
        "controller",
        "guard, observer",
        "Mode, reason and timing of every tick.",
        1000,
    ),
    "plan": Topic(
        _OWN + "Plan", "controller", "guard, markers", "Each newly certified plan, with its tube."
    ),
    "settings": Topic(
        "std_msgs/msg/String", "controller", "", "The resolved plant file, as JSON.", 1, True
    ),
    "transitions": Topic(
        _OWN + "Transition",
        "controller",
        "learner",
        "The history lets a learner catch up after a restart.",
        5000,
        True,
    ),
    "learn_request": Topic(
        _OWN + "LearnRequest", "controller", "learner", "Asks for a new model.", 1, True
    ),
    "learner_status": Topic(
        _OWN + "LearnerStatus",
        "learner",
        "controller",
        "Whether the model passed, and why not.",
        1,
        True,
    ),
    "model": Topic(
        _OWN + "Model", "learner", "controller", "The latest model that passed.", 1, True
    ),
    "model_in_use": Topic(
        _OWN + "Model", "controller", "", "Each model that is planned with.", 10, True
    ),
    "markers": Topic(
        "visualization_msgs/msg/MarkerArray", "markers", "RViz", "The planned path and its tube.", 1
    ),
    "true_states": Topic(
        "sensor_msgs/msg/JointState", "plant", "", "The simulated state without noise."
    ),
    "push": Topic(
        _ARRAY, "you", "plant", "Added to the built-in plant's state, to try a disturbance."
    ),
    "/clock": Topic("rosgraph_msgs/msg/Clock", "plant", "all", "Simulated time.", 1),
    "/diagnostics": Topic(
        "diagnostic_msgs/msg/DiagnosticArray",
        "controller, guard",
        "",
        "Mode, state age, solve time, missed deadlines, model version, calibration; takeovers.",
        10,
    ),
}

#: The most bytes in a message that the controller or the guard decodes. A larger one is refused.
LARGEST = {
    "joint_states": 64_000,
    "goal": 64_000,
    "desired_command": 64_000,
    "learner_status": 64_000,
    "status": 1_000_000,
    "plan": 4_000_000,
    "model": 8_000_000,
    "joint_trajectory": 32_000_000,
}
#: The most points in a trajectory, on the topic or the action.
MOST_POINTS = 100_000
#: The topics that the controller leaves to its inbox, which is a process of its own.
INBOX_TOPICS = ("goal", "desired_command", "joint_trajectory", "model", "learner_status")


def joint_topics(joints: list[str]) -> dict[str, str]:
    """`commands/JOINT` for each joint, in the characters that ROS allows, and no two alike."""
    topics: dict[str, str] = {}
    for joint in joints:
        topic = "commands/" + re.sub(r"\W|^(?=\d)", "_", joint, flags=re.ASCII)
        while topic in topics.values():
            topic += "_2"
        topics[joint] = topic
    return topics


RECORDED = (
    "settings",
    "model_in_use",
    "status",
    "plan",
    "joint_states",
    "commands",
    "transitions",
    "learner_status",
    "model",
    "goal",
    "trajectory_result",
    "desired_command",
    "emergency_stop",
    "/diagnostics",
)

_PLANT = {
    "plant": Parameter("", "A shipped plant's name, or a plant file."),
    "overrides": Parameter("", "Changes to the plant file: KEY=VALUE, separated by semicolons."),
}
_MODEL = {"model": Parameter("", "A model file to start from.")}
_COMMAND_TYPE = {
    "command_type": Parameter(
        "array", "One `Float64MultiArray`, or a `Float64` per joint.", ("array", "scalars")
    )
}
_DRIVER = (
    _PLANT
    | _COMMAND_TYPE
    | {
        "stop_timeout": Parameter(
            3.0,
            "The most seconds spent returning to the safe set before stopping.",
            limits=(0, 600),
            live=True,
        ),
        "priority": Parameter(
            0, "The SCHED_FIFO priority; 0 leaves scheduling as it is.", limits=(0, 99)
        ),
        "cpus": Parameter("", "The processors to run on, such as `2,3`; empty for all."),
    }
)
_SIMULATOR = _PLANT | {
    "seed": Parameter(0, "Seeds the measurement noise.", limits=(0, 2**31)),
    "lockstep": Parameter(False, "Advance one period for each command."),
    "speed": Parameter(1.0, "Simulated seconds per second.", limits=(0.01, 100)),
    "publish_truth": Parameter(False, "Publish `true_states`."),
}

PARAMETERS = {
    "controller": _DRIVER
    | _MODEL
    | {
        "autostart": Parameter(False, "Configure, and activate once the plant is in the safe set."),
        "listeners": Parameter(
            0, "Subscribers to `status` that autostart waits for.", limits=(0, 100)
        ),
        "shadow": Parameter(False, "Plan, but command nothing and learn nothing."),
        "lockstep": Parameter(False, "Tick on the simulator's states, with no deadline."),
        "reset_plant": Parameter(False, "Call `reset_plant` between episodes, do not drive back."),
        "hand_over": Parameter(
            True, "On deactivation, leave the plant to the guard if one runs.", live=True
        ),
        "learner_timeout": Parameter(
            60.0,
            "Seconds to wait for the learner before going on without it.",
            limits=(0, 3600),
            live=True,
        ),
        "desired_timeout": Parameter(
            0.5,
            "In filter mode, the seconds for which a desired command holds.",
            limits=(0, 3600),
            live=True,
        ),
    },
    "guard": _DRIVER,
    "learner": _PLANT
    | _MODEL
    | {
        "store": Parameter(
            "", "The folder for transitions and models; by default under `~/.ros/safempc`."
        )
    },
    "plant": _SIMULATOR
    | {
        "own_clock": Parameter(False, "Keep simulated time and publish `/clock`."),
        "priority": Parameter(
            0, "The SCHED_FIFO priority of the physics; 0 for none.", limits=(0, 99)
        ),
    },
    "gazebo_bridge": _SIMULATOR
    | {
        "sim": Parameter(
            "gazebo",
            "Harmonic if it can be had, Harmonic, or Classic.",
            ("gazebo", "gz-sim", "gazebo-classic"),
        ),
        "sdf": Parameter("", "The model; by default the plant's URDF, or the shipped model."),
        "gui": Parameter(False, "Open the viewer."),
    },
    "markers": _PLANT | {"sdf": Parameter("", "The model whose last link's path is drawn.")},
    "observer": _PLANT,
    "recorder": _PLANT | _COMMAND_TYPE | {"bag": Parameter("", "The new folder to record in.")},
}
