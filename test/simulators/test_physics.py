import numpy as np
import pytest
from scipy.integrate import solve_ivp
from simulators import open_loop

from safempc_ros import SafeMpcError, Simulator, load_plant
from safempc_ros.simulators.models import plant_model
from safempc_ros.simulators.sdf import Drive


@pytest.mark.parametrize(
    ("name", "start", "efforts"),
    [("cartpole", [0, 0, 0.1, 0], [1.0, 0.0]), ("pendulum", [0.2, 0], [0.05])],
)
def test_open_loop_it_follows_the_equations_within_half_a_percent(gazebo, name, start, efforts):
    plant = load_plant(name)

    def rate(state):
        return plant.equations.rate([*state, efforts[0], *plant.truth])

    assert open_loop.error(gazebo, plant_model(plant), rate, start, efforts) < 0.005


@pytest.mark.parametrize(("sent", "delay"), [(3_100_000, 14_030_000), (17_130_000, 0)])
def test_it_is_held_at_its_start_and_a_command_acts_at_its_exact_time(gazebo, sent, delay):
    torque = 0.3
    found = open_loop.run(
        gazebo, plant_model(load_plant("pendulum")), [0, 0], [torque], 2, delay, sent
    )
    assert found[:2, 0] == pytest.approx(np.zeros((2, 3)), abs=1e-12)
    acted = 0.02 - (sent + delay) / 1e9
    # Rounding the time to a physics step would be off by 2% or more.
    assert found[2, 0, 1:] == pytest.approx([torque * acted / (0.15 * 0.5**2), torque], rel=0.01)


def test_a_motor_lags_by_its_time_constant(gazebo):
    plant, lag, torque = load_plant("pendulum"), 0.03, 0.3
    model = plant_model(plant).with_motors([0], [lag])

    def rate(time, state):
        return plant.equations.rate([*state, -torque * np.expm1(-time / lag), *plant.truth])

    expected = solve_ivp(rate, (0, 0.1), [0, 0], rtol=1e-9).y[:, -1]
    found = open_loop.run(gazebo, model, [0, 0], [torque], 10)[-1, 0, :2]
    assert found == pytest.approx(expected, rel=0.005)


def test_a_velocity_filter_follows_states_that_come_from_gazebo():
    simulator = Simulator(load_plant("pendulum"))
    simulator._filters = np.array([0.01])
    for k in (1, 2):
        simulator.follow(np.array([0.0, k]), 0.01)
    assert simulator.read(simulator.state)[1] == pytest.approx(1 + np.exp(-2), abs=0.02)


def test_a_joint_that_gazebo_cannot_find_is_named(gazebo, cartpole):
    model = plant_model(cartpole)._replace(drives=[Drive("belt")])
    with pytest.raises(SafeMpcError, match="no joint 'belt'"):
        open_loop.run(gazebo, model, [0, 0], [0])
