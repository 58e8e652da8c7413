"""A random policy drives the cart-pole through the safety filter."""

import numpy as np

from safempc_ros import SafetyFilter, Simulator, load_plant

plant = load_plant("cartpole")
shield, robot = SafetyFilter(plant), Simulator(plant)
rng, unchanged, violations = np.random.default_rng(0), 0, 0

for step in range(1, 501):
    desired = rng.uniform(-5, 5, 1)
    applied = shield(robot.measure(), desired)
    robot.step(applied)
    unchanged += np.array_equal(applied, desired)
    violations += not (-10 <= robot.state[0] <= 3 and abs(robot.state[2]) <= np.pi / 2)
    if step % 100 == 0:
        print(shield.learn())

print(f"{unchanged} of 500 commands passed unchanged, with {violations} violations")
