"""Runs a model in Gazebo with no controller, and compares it with SciPy."""

from contextlib import closing

import numpy as np
from scipy.integrate import solve_ivp

from safempc_ros.simulators.server import Server

INTERVAL = 10**7


def run(gazebo, model, start, efforts, samples=100, delay=0, sent_after=0):
    """Rows of (position, velocity, effort) per joint, every 10 ms from the end of a hold."""
    found = []
    with closing(Server(gazebo, model, INTERVAL, delay)) as server:
        server.send(
            "place", *np.column_stack([np.reshape(start, (-1, 2)), [0] * len(efforts)]).flat
        )
        server.send("run", INTERVAL)
        server.send("effort", INTERVAL + sent_after, *efforts)
        server.send("run", samples * INTERVAL)
        for word, _, numbers in server.replies():
            found += [np.reshape(numbers, (-1, 3))] * (word == "state")
            if len(found) > samples:
                return np.array(found)
        raise server.failure("died")


def error(gazebo, model, rate, start, efforts):
    """Over 1 s, the largest error of any state, as a share of that state's largest value."""
    found = run(gazebo, model, start, efforts)[:, :, :2].reshape(101, -1)
    times = np.linspace(0, 1, 101)
    expected = solve_ivp(
        lambda _, x: rate(x), (0, 1), start, t_eval=times, rtol=1e-9, atol=1e-11
    ).y.T
    worst = (np.abs(found - expected).max(axis=0) / np.abs(expected).max(axis=0)).max()
    print(f"{gazebo.name}, {model.sdf.get('name')}: {worst:.2%}")
    return worst
