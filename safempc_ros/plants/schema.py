"""Every key of a plant file. The reference page is generated from this."""

from ..core.planning.objectives import OBJECTIVES
from ..core.planning.solvers import SOLVERS
from ..core.safety.bounds import TUBES
from .fields import REQUIRED, Choice, Flag, Key, ListOf, Named, Number, Section, Text, Vector

FORMAT = 1
MAX_JOINTS = 8
MAX_POINTS = 2000
MAX_FACETS = 2000

_NAME = Text(r"[A-Za-z_][A-Za-z0-9_]{0,63}", "name")
_ANY, _SIZE, _POSITIVE = Number(), Number(0), Number(0, strict=True)
_UNIT = Text(r"[^$\\]{1,24}", "unit")
_MATRIX = ListOf(ListOf(_ANY))


def _count(low: int, high: int) -> Number:
    return Number(low, high, whole=True)


def _region(variables: str) -> dict[str, Key]:
    halfspace = Section(
        {
            "coefficients": Key(Named(_ANY), REQUIRED, "The weight of each variable in the sum."),
            "limit": Key(_ANY, REQUIRED, "The largest allowed sum."),
        }
    )
    return {
        "bounds": Key(
            Named(ListOf(Number(infinite=True), 2, 2)),
            {},
            f"`[lowest, highest]` of {variables}. `.inf` leaves a side open.",
        ),
        "halfspaces": Key(ListOf(halfspace, 500, 0), [], "Limits on weighted sums."),
    }


JOINT = Section(
    {
        "name": Key(Text(), REQUIRED, "The joint's name in `JointState`."),
        "position": Key(_NAME, None, "The position's name in this file; by default the joint's."),
        "velocity": Key(_NAME, None, "The velocity's name; by default `<position>_rate`."),
        "input": Key(_NAME, None, "The effort's name. A joint without one is passive."),
        "sign": Key(
            Choice(("1", "-1")), "1", "position = sign x (reading - offset). Efforts share it."
        ),
        "offset": Key(_ANY, 0.0, "The encoder's reading at position 0."),
        "wrap": Key(
            Flag(),
            False,
            "The position is read modulo a turn, and first within pi of the setpoint.",
        ),
        "max_acceleration": Key(
            _POSITIVE,
            None,
            "If given, velocity is a difference of positions, with this bound on its change. "
            "`reports_velocity: false` does better.",
        ),
        "reports_velocity": Key(
            Flag(), True, "False if the driver's velocity is absent or not to be used."
        ),
        "velocity_filter": Key(
            _POSITIVE, None, "The time constant of a low-pass filter on the driver's velocity."
        ),
        "resolution": Key(_SIZE, None, "The encoder's step."),
        "bias": Key(_SIZE, None, "The largest constant error of its position."),
        "dry_friction": Key(
            ListOf(_SIZE, 2, 2),
            None,
            "`[lowest, highest]`, breakaway included, in the unit of the joint's input.",
        ),
        "lag": Key(
            ListOf(Number(1e-4), 2, 2), None, "`[lowest, highest]` of the actuator's time constant."
        ),
        "unknown_force": Key(
            _SIZE,
            None,
            "The most that the equations may lack, such as a cable's pull, in the unit of the "
            "joint's input. It is learned as a function of this joint alone.",
        ),
        "unknown_acceleration": Key(_SIZE, None, "The same for a joint without an input."),
        "unit": Key(_UNIT, None, "The position's, for reports; by default `rad or m`."),
        "input_unit": Key(
            _UNIT, None, "The input's; by default `N m` beside `rad`, `N` beside `m`."
        ),
    }
)

_PARAMETER = Section(
    {
        "value": Key(_ANY, REQUIRED, "The value in the prior."),
        "range": Key(
            ListOf(_ANY, 2, 2), None, "What the true value lies in; by default `value` alone."
        ),
        "unit": Key(_UNIT, None, "For reports."),
        "varies": Key(
            Flag(), False, "It can change at any time within its range, as a payload does."
        ),
    }
)

_LINK = Section(
    {
        "mass": Key(_SIZE, REQUIRED, "In kilograms."),
        "inertia": Key(
            ListOf(_SIZE, 3, 3), REQUIRED, "`[ixx, iyy, izz]` about its centre of mass."
        ),
    }
)

URDF_KEYS = {
    "urdf": Key(
        Text(r".{1,4096}"),
        None,
        "In place of a function: a URDF or xacro file, relative to this one.",
    ),
    "xacro_arguments": Key(Named(Text(r".{0,4096}")), {}, "The xacro file's arguments."),
    "locked": Key(
        Named(_ANY),
        {},
        "Where the URDF's joints that are not in `joints` stand; by default nearest 0.",
    ),
    "links": Key(Named(_LINK), {}, "Replaces what the URDF says of a link."),
    "payload_link": Key(
        Text(), None, "The payload is a point at this link's origin; by default the outermost."
    ),
    "gravity_compensated": Key(
        Flag(), False, "The driver adds the torque that holds the URDF's weight to each command."
    ),
}

PLANT = Section(
    {
        "format": Key(_count(1, FORMAT), FORMAT, "The version of this file format."),
        "name": Key(Text(), REQUIRED, "Names the plant in messages and folders."),
        "period": Key(Number(1e-4, 10), REQUIRED, "Seconds between commands."),
        "joints": Key(
            ListOf(JOINT, MAX_JOINTS),
            REQUIRED,
            "The state is each joint's position and velocity, in this order.",
        ),
        "dynamics": Key(
            Section(
                {
                    "function": Key(
                        Text(r".+:\w+", "module:function or file.py:function"),
                        None,
                        "`f(x, u, p)`, giving dx/dt in CasADi. A file is relative to this one.",
                    ),
                    **URDF_KEYS,
                    "parameters": Key(
                        Named(_PARAMETER, 32),
                        {},
                        "The entries of `p`. A URDF can have `payload`, and for each joint "
                        "`JOINT_rotor`, `JOINT_friction` and `JOINT_mass_factor`.",
                    ),
                    "linearise": Key(
                        Flag(),
                        False,
                        "Use the function's linearisation at the setpoint as the prior.",
                    ),
                    "a": Key(
                        _MATRIX,
                        None,
                        "In place of a function: dx/dt = a (x - setpoint) + b (u - rest input).",
                    ),
                    "b": Key(_MATRIX, None, "See `a`."),
                    "discrete": Key(Flag(), False, "`a` and `b` give the next state, not dx/dt."),
                    "uncertainty": Key(
                        Number(0, 0.9),
                        0.1,
                        "The relative range of `a_scale` and `b_scale`, which multiply the "
                        "accelerations.",
                    ),
                }
            ),
            REQUIRED,
            "The prior, and the plants that the safe set is verified for.",
        ),
        "constraints": Key(
            Section(_region("a state or an input")),
            REQUIRED,
            "What must never be broken. Every input must be bounded.",
        ),
        "backup": Key(
            Section(
                {
                    "setpoint": Key(
                        Vector(), {}, "The state that it is designed at; zero by default."
                    ),
                    "input": Key(
                        Vector(), None, "The input that holds the setpoint; computed by default."
                    ),
                    "rest_anywhere": Key(
                        Flag(),
                        True,
                        "Come to rest where the last plan ends. False, or a given safe set, always "
                        "returns to the setpoint.",
                    ),
                    "state_weights": Key(Vector(_SIZE), None, "The diagonal of the LQR's Q."),
                    "input_weights": Key(Vector(_POSITIVE), None, "The diagonal of the LQR's R."),
                    "acceleration_weights": Key(
                        Vector(_POSITIVE),
                        None,
                        "In place of `input_weights`, where every joint is driven: per input, the "
                        "weight of its joint's acceleration. Each joint then stops by itself.",
                    ),
                    "gain": Key(
                        _MATRIX, None, "In place of weights: u = input + gain (x - setpoint)."
                    ),
                }
            ),
            REQUIRED,
            "The policy that runs when there is no plan.",
        ),
        "safe_set": Key(
            Section(
                {
                    "given": Key(
                        Flag(),
                        False,
                        "The limits below are the safe set. Otherwise they cap the computed one.",
                    ),
                    "follows_model": Key(
                        Flag(),
                        True,
                        "After a fit, find a safe set for the learned model. False keeps the one "
                        "for the declared ranges.",
                    ),
                    **_region("a state"),
                }
            ),
            {},
            "Where the backup policy keeps the constraints. It is verified either way.",
        ),
        "stop_command": Key(Vector(), {}, "The input for an emergency stop; zero by default."),
        "noise": Key(Vector(_SIZE), REQUIRED, "The standard deviation of each measured state."),
        "timing": Key(
            Section(
                {
                    "delay": Key(
                        _SIZE,
                        0.0,
                        "Seconds from sending a command until it acts, up to five periods.",
                    ),
                    "lead": Key(
                        _SIZE,
                        None,
                        "How long before its tick the controller starts work; by default 0.004 "
                        "s, or 0.08 periods "
                        "if that is less, and longer if a small `jitter` leaves no time.",
                    ),
                    "jitter": Key(
                        _POSITIVE,
                        None,
                        "How long after its tick a command may leave; the solver's deadline "
                        "follows from it. "
                        "By default 0.004 s, or 0.8 periods if that is less.",
                    ),
                    "max_age": Key(
                        _POSITIVE,
                        None,
                        "The oldest state that counts as fresh; by default half a period, or a "
                        "whole one up to 0.01 s.",
                    ),
                    "state_timeout": Key(
                        _SIZE,
                        None,
                        "Seconds without a fresh state before the stop command; by default 3 "
                        "periods, "
                        "and at least 0.1.",
                    ),
                    "velocity_window": Key(
                        _POSITIVE,
                        None,
                        "Seconds over which velocities are estimated; by default 0.2 periods.",
                    ),
                }
            ),
            {},
            "Bounds on timing, which the tube allows for.",
        ),
        "planner": Key(
            Section(
                {
                    "beta": Key(
                        Number(0, 100, strict=True),
                        3.0,
                        "Standard deviations in the confidence interval.",
                    ),
                    "norm_bound": Key(
                        _POSITIVE,
                        None,
                        "An RKHS norm bound. With it, beta comes from the paper's Lemma.",
                    ),
                    "delta": Key(
                        Number(0, 1, strict=True), 0.05, "The Lemma's failure probability."
                    ),
                    "tube": Key(
                        Choice(TUBES), TUBES[0], "How the model's error is bounded over a set."
                    ),
                    "safety_horizon": Key(
                        _count(1, 30),
                        None,
                        "The most steps in which to return to the safe set, T; by default 4 to "
                        "24, from the backup policy's time constant.",
                    ),
                    "adaptive_horizon": Key(
                        Flag(), True, "Try shorter horizons if T is infeasible."
                    ),
                    "reserve": Key(
                        Number(0, 0.2),
                        0.02,
                        "The least share of the safe set that a plan leaves for the next one. "
                        "More leaves fewer ticks without a plan, but is slower and ends short of "
                        "a goal near a limit. The paper's learner keeps none.",
                    ),
                    "performance_horizon": Key(
                        _count(0, 200),
                        None,
                        "Steps over which the objective is taken, H; by default 15 or more, "
                        "from the same time constant.",
                    ),
                    "shared_inputs": Key(
                        _count(1, 30), 1, "Inputs that both trajectories share, r."
                    ),
                    "solver": Key(
                        Choice(SOLVERS),
                        SOLVERS[0],
                        "`ipopt` is the slow reference. Cautious MPC is for studies only.",
                    ),
                    "lipschitz_error": Key(
                        Vector(_SIZE), None, "Replaces L_g of the locally constant tube."
                    ),
                    "lipschitz_deviation": Key(
                        Vector(_SIZE), None, "Replaces L_sigma of the paper's tubes."
                    ),
                    "lipschitz_mean_gradient": Key(
                        Vector(_SIZE), None, "Replaces L_grad_mu of the linearised tube."
                    ),
                }
            ),
            {},
            "How plans are made and certified.",
        ),
        "learning": Key(
            Section(
                {
                    "physics": Key(
                        Flag(),
                        True,
                        "Learn the parameters first, and filter the readings. False is the "
                        "paper's learner, for studies.",
                    ),
                    "ignore": Key(
                        ListOf(_NAME, least=0),
                        [],
                        "Variables that the prior's error does not depend on.",
                    ),
                    "max_points": Key(_count(10, MAX_POINTS), 150, "The most samples in a model."),
                    "max_widening": Key(
                        Number(1, 100), 4.0, "A model that needs more widening to cover is refused."
                    ),
                    "update_every": Key(
                        _count(0, 10**6), 0, "Steps between online posterior updates; 0 for none."
                    ),
                    "deviation": Key(
                        Vector(_POSITIVE), None, "The Matern deviation expected per state."
                    ),
                    "length_scales": Key(
                        Vector(_POSITIVE), None, "The length scale expected per state and input."
                    ),
                    "slopes": Key(
                        Named(Vector(_POSITIVE)),
                        None,
                        "Per state, the expected slope of its error in each state and input.",
                    ),
                }
            ),
            {},
            "The Gaussian process. Its priors follow from the constraints and parameter ranges.",
        ),
        "task": Key(
            Section(
                {
                    "objective": Key(Choice(OBJECTIVES), OBJECTIVES[0], "What plans aim for."),
                    "start": Key(Vector(), {}, "Where episodes begin; by default the setpoint."),
                    "start_tolerance": Key(
                        Vector(_POSITIVE),
                        {},
                        "How near counts as the start; by default 3% of the safe set's width.",
                    ),
                    "goal": Key(Vector(), {}, "The state to reach; by default the setpoint."),
                    "weights": Key(
                        Vector(_SIZE),
                        None,
                        "The objective's state weights, or the coupling penalty of exploration; "
                        "by default 1 on positions.",
                    ),
                    "input_weights": Key(
                        Vector(_SIZE),
                        None,
                        "The objective's input weights. By default the quadratic one has the "
                        "least that keeps noise from causing chatter, and the others none.",
                    ),
                    "input_change_weights": Key(
                        Vector(_SIZE),
                        None,
                        "The quadratic objective's weights on the change of input per step; by "
                        "default chosen likewise.",
                    ),
                    "acceleration": Key(
                        Vector(_POSITIVE),
                        None,
                        "Per position, where every joint is driven: move to a goal in a line, at "
                        "about this acceleration. By default as fast as is safe.",
                    ),
                    "cost_weights": Key(
                        Vector(_SIZE),
                        None,
                        "The weights of the reported cost; by default `weights`.",
                    ),
                    "discount": Key(
                        Number(0, 1, strict=True), 1.0, "The objective's discount per step."
                    ),
                    "episodes": Key(_count(1, 10**6), 8, "The number of episodes."),
                    "steps": Key(_count(1, 10**7), 50, "Steps per episode."),
                    "backup_steps": Key(
                        _count(0, 10**6), 0, "Steps under the backup policy for a first model."
                    ),
                    "return_steps": Key(
                        _count(0, 10**7),
                        None,
                        "The most steps spent driving back to the start; by default 3 episodes' "
                        "worth.",
                    ),
                }
            ),
            {},
            "What the plant should do.",
        ),
        "simulation": Key(
            Section(
                {
                    "parameters": Key(Named(_ANY), {}, "True values; by default the prior's."),
                    "dry_friction": Key(
                        Vector(_SIZE),
                        {},
                        "Per input, at rest; by default the middle of its range. In motion it "
                        "is 1.3 times less.",
                    ),
                    "lag": Key(Vector(_SIZE), {}, "Per input; by default the middle of its range."),
                    "bias": Key(Vector(), {}, "Per state; by default the declared bias."),
                }
            ),
            {},
            "Read by simulators only.",
        ),
    }
)
