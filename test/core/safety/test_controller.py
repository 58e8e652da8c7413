"""Whatever the controller is given, its command is a number within the limits."""

from dataclasses import replace

import numpy as np
import pytest
from loops import closed_loop, plant, trained

from safempc_ros import InputError
from safempc_ros.core.planning.problem import cold_start


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["hoist", "rough_link", "cartpole"])
@pytest.mark.parametrize("before", [0, 3])
@pytest.mark.parametrize(
    ("error", "age"), [(1e300, 0), (1e20, 0), (np.inf, 0), (0, np.nan), (0, np.inf), (0, 1e200)]
)
def test_an_absurd_reading_or_age_never_gives_an_absurd_command(name, before, error, age):
    loop = closed_loop(plant(name))
    controller, read = loop.controller, loop.machine.read
    loop.run(before)
    decisions = [controller.step(read() + error, age), *(controller.step(read()) for _ in range(3))]
    assert all(controller.system.input_constraints.contains(each.input) for each in decisions)
    assert decisions[0].mode != "planned"


@pytest.mark.parametrize("cursor", [(np.nan, 0), (-7, 0), (1e6, 0), (0, np.nan), (0, 1e18)])
def test_a_damaged_warm_start_is_dropped(cursor):
    loop = closed_loop(plant("hoist"))
    warm = cold_start(loop.controller.system)
    warm.cursor[:2] = cursor
    loop.controller.planner.restore(warm.flat())
    assert loop.controller.planner.warm is None
    assert loop.step().mode == "planned"


def test_a_model_of_other_parameters_is_refused_by_name():
    controller, model = closed_loop(plant("hoist")).controller, trained("hoist")
    swapped = replace(model.physics, names=model.physics.names[::-1])
    with pytest.raises(InputError, match=r"parameters \(force dry friction, .*drag, payload\)"):
        controller.set_model(replace(model, physics=swapped))
    assert controller.model.version == 0
