"""Real arms, and MuJoCo as their judge. It shares no equation with the package."""

import sysconfig
import xml.etree.ElementTree as xml
from pathlib import Path

import numpy as np
from needs import arm_package, lacking

from safempc_ros.cli import main

FILES = {
    "ur5": "ur_description/urdf/ur5_robot.urdf",
    "panda": "panda_description/urdf/panda.urdf",
    "xarm7": "xarm_description/urdf/xarm7.urdf",
}
STEP = 0.001


def real_urdf(name):
    arm_package("pinocchio")
    robots = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots")
    if not robots.exists():
        lacking("arms", "example-robot-data is not installed")
    return robots / FILES.get(name, name)


def initialised(urdf, folder, *options):
    """The plant file that `init` writes."""
    path = Path(folder, "robot.yaml")
    assert main(["init", str(urdf), "--output", str(path), *options]) == 0
    return path


class Judge:
    """The plant file's URDF, with a payload, rotors, masses and friction from within its ranges.

    `compensates` is what the driver really does; by default what the file says.
    """

    def __init__(self, plant, seed=0, compensates=None):
        self.mujoco = mujoco = arm_package("mujoco")
        document, self.system = plant.settings.document, plant.system
        section, names = document["dynamics"], plant.settings.joints.names
        self.rng = rng = np.random.default_rng(seed)
        true = {name: rng.uniform(*each["range"]) for name, each in section["parameters"].items()}
        true["payload"] = rng.uniform(0.7, 1) * section["parameters"]["payload"]["range"][1]
        self.true, path = true, plant.path.parent / section["urdf"]
        self.compensates = section["gravity_compensated"] if compensates is None else compensates
        self.known = self._load(path, names, section["payload_link"], 0.0)
        model = self.model = self._load(path, names, section["payload_link"], true["payload"])
        self.data, self.known_data = mujoco.MjData(model), mujoco.MjData(self.known)
        self.order = [model.joint(name).dofadr[0] for name in names]
        for k, joint in zip(self.order, document["joints"], strict=True):
            name, body = joint["name"], model.dof_bodyid[k]
            model.dof_armature[k] = true[f"{name}_rotor"]
            model.dof_damping[k] = true[f"{name}_friction"]
            model.dof_frictionloss[k] = rng.uniform(0.3, 1) * joint["dry_friction"][1]
            model.body_mass[body] *= true.get(f"{name}_mass_factor", 1.0)
            model.body_inertia[body] *= true.get(f"{name}_mass_factor", 1.0)
        mujoco.mj_setConst(model, self.data)
        self.violations = 0
        self.reset()

    def _load(self, path, names, tip, payload):
        robot = xml.parse(path).getroot()
        robot[:] = robot.findall("link") + robot.findall("joint")
        for element in robot:
            unwanted = ("visual", "collision", "mimic")
            element[:] = [part for part in element if part.tag not in unwanted]
            if element.tag == "joint" and element.get("name") not in names:
                element.set("type", "fixed")
        tiny = 'ixx="1e-9" iyy="1e-9" izz="1e-9" ixy="0" ixz="0" iyz="0"'
        robot.extend(
            xml.fromstring(
                f'<r><link name="load"><inertial><mass value="{payload + 1e-9}"/><inertia {tiny}/>'
                f'</inertial></link><joint name="grip" type="fixed"><parent link="{tip}"/><child '
                'link="load"/></joint><mujoco><compiler balanceinertia="true" fusestatic="false"/>'
                "</mujoco></r>"
            )
        )
        model = self.mujoco.MjModel.from_xml_string(xml.tostring(robot, encoding="unicode"))
        # End stops would hide a violation.
        model.opt.timestep, model.jnt_limited[:], model.jnt_actfrclimited[:] = STEP, 0, 0
        return model

    def reset(self, state=None):
        state = self.system.task.start if state is None else state
        self.mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[self.order], self.data.qvel[self.order] = state[::2], state[1::2]

    @property
    def state(self):
        return np.column_stack([self.data.qpos[self.order], self.data.qvel[self.order]]).ravel()

    def measure(self):
        return self.state + self.system.noise.deviation * self.rng.standard_normal(len(self.state))

    def weight(self):
        """The efforts that hold the bare URDF still, where the arm is now."""
        self.known_data.qpos[:] = self.data.qpos
        self.mujoco.mj_forward(self.known, self.known_data)
        return self.known_data.qfrc_bias[self.order]

    def step(self, command, seconds=None):
        count = round((seconds or self.system.prior.period) / STEP)
        for substeps in [1] * count if self.compensates else [count]:
            added = self.weight() if self.compensates else 0
            self.data.qfrc_applied[self.order] = command + added
            self.mujoco.mj_step(self.model, self.data, substeps)
        inside = self.system.state_constraints.contains(self.state)
        self.violations += not (inside and self.system.input_constraints.contains(command))
