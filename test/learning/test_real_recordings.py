"""Real pendulums, each tested on a recording that was not learned from."""

import re
from itertools import permutations

import pytest
from helpers import ROOT, safempc, shared_data

# The errors of least squares on nine physical parameters and a delay, in rad/s.
LEAST_SQUARES = {"shoulder_rate": 0.210, "elbow_rate": 0.251}


def test_the_double_pendulum_is_predicted_as_well_as_by_least_squares():
    folder = shared_data("dfki_double_pendulum")
    learned = [path for path in sorted(folder.glob("143*")) if path.is_dir()]
    result = safempc("learn", folder / "double.yaml", *learned, "--test", folder / "154220")
    assert result.status == 0
    assert result.coverage >= 0.98
    for state, error in LEAST_SQUARES.items():
        assert result.model_rmse[state] <= 1.05 * error
    assert result.parameters["dry friction of shoulder"]["determined"]
    # The elbow's friction and a force that follows its speed can cancel to any size.
    forces = re.findall(r"a force of up to ([\d.]+)", " ".join(result.warnings))
    assert all(float(each) < 0.5 for each in forces), result.warnings
    assert not any("no safe set" in warning for warning in result.warnings)
    assert any("is outside its range" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("learned", "tested"),
    [
        pytest.param(
            *pair, marks=[] if pair[0] != "ilqr" and "pd_swing" in pair else pytest.mark.slow
        )
        for pair in permutations(["ilqr", "energy_shaping", "pd_swing"], 2)
    ],
)
@pytest.mark.thorough
def test_the_pendulum_is_never_predicted_worse_than_by_its_prior(learned, tested):
    folder, plant = shared_data("dfki_pendulum"), ROOT / "examples/dfki_pendulum.yaml"
    result = safempc("learn", plant, folder / learned, "--test", folder / tested)
    assert result.status == 0
    for state, error in result.model_rmse.items():
        assert error <= 1.02 * result.prior_rmse[state]
