"""Each function in C against its readable twin."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from cables import FORCES, fresh, learned_on
from helpers import compiled, slow, start_at
from loops import closed_loop, plant, trained, with_planner

from safempc_ros.core.model.gp import Posterior
from safempc_ros.core.safety.bounds import TUBES
from safempc_ros.core.safety.certifier import Proposal, certify
from safempc_ros.core.safety.estimator import advance
from safempc_ros.core.safety.tube import Tube
from safempc_ros.core.safety.verification.draws import JUMP_STEPS, draw_runs
from safempc_ros.core.safety.verification.simulation import simulate

pytestmark = compiled
NAMES = ["cartpole", "arm", "rough_link", "late_link", "hoist"]


@cache
def recorded(name):
    """A tube, and the readings and decisions of a move."""
    if name in FORCES:
        # One learned safe set is enough, since each search takes long under the sanitizers.
        follows = name == "dead_band"
        loop = fresh(name, learned_on(name, follows=follows).controller.model, follows=follows)
    else:
        loop = closed_loop(plant(name.split()[0]), trained(name))
    steps = [(loop.machine.read(), loop.step()) for _ in range(25)]
    assert loop.planned > 0.5
    return loop.controller.tube, *zip(*steps, strict=True)


def assert_same_plans(tube, start, proposal):
    fast, plain = (certify(tube, start, proposal, readable) for readable in (False, True))
    assert (fast is None) == (plain is None)
    for name, expected in vars(plain).items() if plain else ():
        # They guard divisions by zero in different places, which shows in the seventh digit.
        room = 1e-6 * np.abs(expected).max() * ("shapes" in name) + 1e-12
        np.testing.assert_allclose(getattr(fast, name), expected, 1e-9, room, err_msg=name)
    return plain is not None


@pytest.mark.parametrize("name", [*NAMES, "cartpole old", "arm old", "spring", "dead_band"])
@pytest.mark.parametrize("kind", TUBES)
def test_the_certifier_and_its_tube(name, kind):
    tube, _, decisions = recorded(name)
    system, rng, verdicts = with_planner(tube.system, tube=kind), np.random.default_rng(0), []
    tube, backup = Tube(system, tube.model), system.backup
    for each in [each for each in decisions if each.mode == "planned"][::2]:
        for share in (0, 0.02, 1):
            inputs = each.plan.inputs
            inputs = inputs + share * backup.input_range * rng.standard_normal(inputs.shape)
            proposal = Proposal(inputs, each.rest[backup.free])
            verdicts.append(assert_same_plans(tube, each.start, proposal))
    # The paper's tubes are wider, but hold one step of a plant at rest.
    still = Proposal(backup.rest_input[None], backup.home[backup.free])
    assert assert_same_plans(tube, start_at(system, backup.home[: system.prior.outputs]), still)
    assert not all(verdicts)
    assert any(verdicts) or kind != "tuning_free"


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 150])
@pytest.mark.parametrize("distance", [0, 1, 1e4])
def test_the_posterior(count, distance):
    system, rng = plant("arm").system, np.random.default_rng(count)
    model, reach = system.initial_model(), system.learning.reach
    kernel, noise = model.posterior.kernel, model.posterior.noise
    points = distance * reach + 0.2 * reach * rng.standard_normal((count, len(reach)))
    points[:1] *= distance > 0
    kernel = replace(kernel, linear_variance=kernel.linear_variance / (1 + distance**2))
    posterior = Posterior(kernel, noise, points, noise * rng.standard_normal((count, 2)))
    tube, start = Tube(system, replace(model, posterior=posterior)), start_at(system, np.zeros(4))
    assert assert_same_plans(tube, start, Proposal(np.zeros((2, 2)), np.zeros(2)))


@pytest.mark.parametrize("name", [*NAMES, "cartpole old", "arm old", "spring", "dead_band"])
def test_the_estimator(name):
    tube, readings, decisions = recorded(name)
    age, norms = tube.system.timing.max_age, []
    for last, reading in zip(decisions[:-1:3], readings[1::3], strict=True):
        for given in [
            (reading, 0.0, True),
            (reading, age, True),
            (reading, -age / 10, True),
            (reading, 0.0, False),
            (reading + 0.3, 0.0, True),
            (None, 0.0, True),
        ]:
            fast, plain = (
                advance(tube, last.estimate, last.input, *given, readable) for readable in (0, 1)
            )
            for found, expected in zip([*fast[0], *fast[1]], [*plain[0], *plain[1]], strict=True):
                room = (1e-6 if np.ndim(expected) == 2 else 1e-9) * np.abs(expected).max() + 1e-13
                np.testing.assert_allclose(found, expected, 1e-6, room)
            norms.append(plain[1].norm)
    assert np.nanmin(norms) < 1 < np.nanmax(norms)


@pytest.mark.parametrize("name", NAMES)
def test_the_rest_points(name):
    system = plant(name).system
    tube, backup, n = Tube(system, trained(name)), system.backup, system.prior.outputs
    rests = system.terminal.sample_rests(np.random.default_rng(0), 12)
    certified = [
        assert_same_plans(
            tube, start_at(system, at[:n], at[n:]), Proposal([at[n:]], at[backup.free])
        )
        for at in (backup.rest_at(0.7 * rest[backup.free])[0] for rest in rests)
    ]
    assert sum(certified) > 6


@pytest.mark.parametrize("name", [*NAMES, "dead_band", slow("sticky_wheel")])
def test_the_runs_of_the_verification(name):
    system = recorded(name)[0].system if name in FORCES else plant(name).system
    rng = np.random.default_rng(0)
    loop, (starts, rests) = system.certificate.loop, system.terminal.sample(rng, 60)
    shaking = 0.01 * system.terminal.extent[1, 1 : system.prior.outputs : 2] * (name != NAMES[0])
    loop = replace(loop, plants=replace(loop.plants, shaking=shaking))
    # Some begin outside the set, though not as far as counts as fallen.
    further = starts + 0.8 * (starts - system.backup.state_at(rests))
    standing = loop.watched.excess(further[:, : system.prior.outputs]).max(axis=1) < 1
    starts[::5] = np.where(standing[:, None], further, starts)[::5]
    runs = replace(draw_runs(loop, starts, rests, rng), steps=rng.integers(16, 25, len(starts)))
    runs.habits[:, JUMP_STEPS] = rng.choice([-9, -1, 1, 5], len(runs))
    fast, plain = (simulate(loop, runs, readable) for readable in (False, True))
    assert (plain.peaks > 0).any()
    for field in ("peaks", "finals", "mean_inputs", "swings", "demands"):
        np.testing.assert_allclose(getattr(fast, field), getattr(plain, field), 1e-6, 1e-8)
