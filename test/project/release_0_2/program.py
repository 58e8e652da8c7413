"""A user's program, written for release 0.2. It must run unchanged on every later one."""

import numpy as np

from safempc_ros import InputError, SafeMpc, Simulator, load_plant

plant = load_plant("arm")
mpc, robot = SafeMpc(plant, model=None), Simulator(plant, seed=1)
mpc.goal = [0.3, 0, -0.2, 0]
for _ in range(40):
    robot.step(mpc(robot.measure()))
assert np.allclose(robot.state, mpc.goal, atol=0.1)
assert (mpc.mode, mpc.reason) == ("planned", "")
assert isinstance(mpc.learn(), str) and mpc.model is not None

mpc.follow(times=[0, 1], positions=[robot.state[::2], [0, 0]])
for _ in range(80):
    robot.step(mpc(robot.measure()))
assert mpc.result.complete

for _ in range(10):
    mpc(np.full(4, np.nan))
assert mpc.mode == "stop" and mpc.reason
robot.reset()
mpc.reset()
assert mpc(robot.measure()).shape == (2,) and mpc.mode != "stop"

try:
    mpc.goal = [5, 0, 0, 0]
except InputError:
    print("done")
