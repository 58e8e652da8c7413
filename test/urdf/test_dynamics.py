import casadi as ca
import numpy as np
import pytest
from arms import FILES, initialised, real_urdf
from helpers import compiled
from needs import arm_package

from safempc_ros.core.model.dynamics import Dynamics
from safempc_ros.plants.equations import read_equations
from safempc_ros.plants.loader import overridden
from safempc_ros.plants.yaml_reader import read_yaml
from safempc_ros.urdf.plant import robot_of

pinocchio = arm_package("pinocchio")

# Two branches, skew axes, a slide, a continuous joint, and a locked joint between others.
KINDS = {"a": "continuous", "b": "prismatic", "c": "revolute", "d": "revolute", "e": "revolute"}
PARENTS = {"a": "base", "b": "a", "c": "b", "d": "c", "e": "a"}


def odd_robot(folder):
    rng, parts = np.random.default_rng(0), ['<link name="base"/>']

    def three():
        return " ".join(map(str, rng.uniform(-0.5, 0.5, 3)))

    for name, kind in KINDS.items():
        axis = rng.standard_normal(3)
        parts.append(
            f'<link name="{name}"><inertial><origin xyz="{three()}" rpy="{three()}"/><mass '
            'value="2"/><inertia ixx=".03" iyy=".04" izz=".05" ixy=".01" ixz="0" iyz="0"/>'
            f'</inertial></link><joint name="{name}_joint" type="{kind}"><parent '
            f'link="{PARENTS[name]}"/><child link="{name}"/><origin xyz="{three()}" '
            f'rpy="{three()}"/><axis xyz="{" ".join(map(str, axis / np.linalg.norm(axis)))}"/>'
            '<limit lower="-1" upper="1" effort="200" velocity="2"/></joint>'
        )
    (folder / "odd.urdf").write_text(f'<robot name="odd">{"".join(parts)}</robot>')
    return folder / "odd.urdf"


def reference(path, document, true):
    """Pinocchio's own model of the untouched file, with its own locking, in the plant's order."""
    whole, names = pinocchio.buildModelFromUrdf(str(path)), [j["name"] for j in document["joints"]]
    pose = pinocchio.neutral(whole)
    for name, position in document["dynamics"]["locked"].items():
        pose[whole.joints[whole.getJointId(name)].idx_q] = position
    locked = [k for k, name in enumerate(whole.names) if k and name not in names]
    bare = pinocchio.buildReducedModel(whole, locked, pose)
    model, order = bare.copy(), [bare.getJointId(name) - 1 for name in names]
    for name, k in zip(names, order, strict=True):
        own, factor = model.inertias[k + 1], true.get(f"{name}_mass_factor", 1.0)
        model.inertias[k + 1] = pinocchio.Inertia(
            factor * own.mass, own.lever, factor * own.inertia
        )
        model.armature[k] = true[f"{name}_rotor"]
    tip = model.frames[model.getFrameId(document["dynamics"]["payload_link"], pinocchio.BODY)]
    load = pinocchio.Inertia(true["payload"], tip.placement.translation, np.zeros((3, 3)))
    model.inertias[tip.parentJoint] += load
    return bare, model, np.argsort(order), np.array([true[f"{name}_friction"] for name in names])


@pytest.mark.parametrize("name", [*FILES, "odd"])
def test_the_equations_are_pinocchios(name, tmp_path):
    odd, rng = name == "odd", np.random.default_rng(0)
    path = odd_robot(tmp_path) if odd else real_urdf(name)
    options = ["--lock", "c_joint=0.4", "--gravity-compensated"] * odd
    document = overridden(read_yaml(initialised(path, tmp_path, *options)), {})
    if odd:
        document["joints"].reverse()
        document["joints"][1] |= {"sign": "-1", "offset": 0.3}
    equations = read_equations(document, tmp_path)
    true = rng.uniform(equations.lower, equations.upper)
    bare, model, order, viscous = reference(
        path, document, dict(zip(equations.names, true, strict=True))
    )
    signs, offsets = np.array([(float(j["sign"]), j["offset"]) for j in document["joints"]]).T
    for x, u in zip(
        rng.uniform(-2, 2, (5, 2 * model.nv)), rng.uniform(-9, 9, (5, model.nv)), strict=True
    ):
        q = pinocchio.integrate(model, pinocchio.neutral(model), (signs * x[::2] + offsets)[order])
        efforts = (signs * (u - viscous * x[1::2]))[order]
        efforts += odd * pinocchio.computeGeneralizedGravity(bare, bare.createData(), q)
        expected = pinocchio.aba(model, model.createData(), q, (signs * x[1::2])[order], efforts)
        rate = equations.rate([*x, *u, *true])
        assert rate[::2] == pytest.approx(x[1::2])
        assert (signs * rate[1::2])[order] == pytest.approx(expected, rel=1e-4, abs=1e-3)
    # What a simulator is given weighs what the equations say.
    text = robot_of(document, tmp_path).text(dict(zip(equations.names, true, strict=True)))
    total = pinocchio.computeTotalMass(pinocchio.buildModelFromXML(text))
    assert total == pytest.approx(pinocchio.computeTotalMass(model))


@compiled
def test_long_equations_have_casadis_derivatives_in_c(tmp_path):
    document = overridden(read_yaml(initialised(real_urdf("ur5"), tmp_path)), {})
    equations = read_equations(document, tmp_path)
    dynamics, symbols = (
        Dynamics(equations.rate, 12, 6, 0.01, 0),
        ca.SX.sym("at", equations.rate.arguments),
    )
    assert dynamics.library
    at = np.append(np.random.default_rng(0).uniform(-2, 2, 18), equations.upper)
    slope = ca.Function(
        "slope", [symbols], [ca.jacobian(equations.rate.symbolic(symbols), symbols)]
    )
    value, found = dynamics.derivative(at)
    assert value == pytest.approx(equations.rate(at))
    assert found == pytest.approx(slope(at).full(), abs=1e-9)
