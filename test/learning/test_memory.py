"""What runs for days holds a bounded amount, and loses nothing that is on disk."""

import sqlite3
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from excitation import lift, record, singly
from helpers import wait_for

from safempc_ros import Simulation
from safempc_ros.core.model.learned import Transition
from safempc_ros.learning.learner import Learner
from safempc_ros.learning.storage import store as storage
from safempc_ros.learning.storage.history import MOST_KEPT, History
from safempc_ros.learning.storage.store import Store
from safempc_ros.loop.learning_loop import MOST_VERDICTS
from safempc_ros.loop.progress import Progress


def numbered(number, alarm=False):
    """A cart-pole's transition."""
    return Transition(np.full(5, float(number)), np.zeros(4), np.zeros(1), alarm, alarm)


def history_of(count, most, alarm_at=-1):
    history = History(most)
    for number in range(count):
        history.add(numbered(number, number == alarm_at))
        assert len(history) <= most
    return history


def test_below_the_bound_every_transition_is_kept_in_order():
    history = history_of(3999, 4000, alarm_at=3500)
    data = history.stacked()
    assert data.point[:, 0].tolist() == [each.point[0] for each in history] == list(range(3999))
    assert np.flatnonzero(data.alarm).tolist() == [3500]


def test_beyond_it_the_newest_are_kept_and_stretches_from_all_the_rest():
    kept = history_of(60_000, 12_000).stacked().point[:, 0]
    assert kept[-5800:].tolist() == list(range(54_200, 60_000))
    assert (np.diff(kept) > 0).all()
    assert (np.diff(kept) == 1).mean() > 0.99
    assert (np.histogram(kept[:-5800], 3, (0, 54_200))[0] >= 1000).all()


def test_what_an_alarm_outdated_does_not_come_back_when_the_alarm_is_dropped():
    history = history_of(40_000, 2000, alarm_at=20_000)
    assert history.alarmed
    assert not history.stacked().alarm.any()
    assert history.stacked().point.min() > 20_000


@pytest.mark.slow
def test_a_thinned_history_still_teaches_the_parameters(tmp_path):
    plant = lift(tmp_path)
    learner = Learner(plant.system)
    learner.history = History(800)
    for transition in singly(record(plant, 1500, truth={"mass": 2.1})):
        learner.add(transition)
    physics = learner.retrain().model.physics
    assert len(learner.history) <= 800
    assert physics.mean[physics.names.index("mass")] == pytest.approx(2.1, abs=0.01)


def test_verdicts_do_not_pile_up(cartpole):
    simulation = Simulation(cartpole)
    for _ in range(MOST_VERDICTS + 5):
        last = simulation.retrain()
    assert (len(simulation.verdicts), simulation.verdicts[-1]) == (MOST_VERDICTS, last)


@pytest.mark.parametrize("keep", [False, True])
def test_progress_counts_all_episodes_and_keeps_them_only_if_asked(cartpole, keep):
    lines = []
    progress = Progress(cartpole.system, lines.append, keep)
    usual = {"run": 1, "mode": "planned", "reason": "", "solve_ms": 1, "tube_norm": 0}
    usual |= {"goal": np.zeros(4), "input": [0], "measured": []}
    for episode, phase, x in [
        (1, "episode", 9),
        (1, "learning", 0),
        (2, "episode", 9),
        (2, "holding", 0),
    ]:
        progress.add(SimpleNamespace(episode=episode, phase=phase, estimate=[x, 0, 0, 0], **usual))
    assert lines[-1] == "done: 2 episodes, 2 violations"
    assert len(progress.episodes) == 2 * keep


def stored(folder, system, count):
    store = Store(folder, system)
    for number in range(count):
        store.add((1, number), numbered(number))
    assert store.flush() == ""
    return store


def test_a_store_is_read_without_holding_it(cartpole, tmp_path):
    store = stored(tmp_path, cartpole.system, 10_000)
    tracemalloc.start()
    try:
        count = sum(each.point[0] == key[1] for key, each in store.transitions())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == len(store.load()[0]) == 10_000
    assert peak < (tmp_path / "transitions.sqlite").stat().st_size / 10


def test_a_store_that_cannot_write_queues_only_so_much(cartpole, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MOST_QUEUED", 5)
    store = stored(tmp_path, cartpole.system, 3)
    other = sqlite3.connect(tmp_path / "transitions.sqlite")
    other.execute("ALTER TABLE transitions RENAME TO away")
    for number in range(3, 10):
        store.add((1, number), numbered(number))
    assert "but for the oldest 2 transitions" in store.flush()
    other.execute("ALTER TABLE away RENAME TO transitions")
    other.close()
    assert store.flush() == ""
    assert [number for _, number in store.load()[0]] == [0, 1, 2, 5, 6, 7, 8, 9]


@pytest.mark.slow
def test_the_node_resumes_from_more_than_it_holds_and_leaves_the_store_whole(graph):
    run, count = graph(), MOST_KEPT + 1000
    store = stored(run.folder / "store", run.plant.system, MOST_KEPT)
    for number in range(MOST_KEPT, count):
        store.add((1, number), numbered(number))
    assert store.flush() == ""
    run.start("learner")
    assert wait_for(lambda: run.heard["learner_status"], 120)[0].transitions == count
    for number in (count - 1, count):  # The first is a repeat.
        fields = {"plant": run.plant.system.fingerprint, "run": 1, "sequence": number}
        run.publish("transitions", **fields, **numbered(0)._asdict())
    run.publish("learn_request", run=1, id=1, sequence=count)
    answer = wait_for(lambda: [each for each in run.heard["learner_status"] if each.id])[0]
    assert answer.transitions == count + 1
    wait_for(lambda: sum(1 for _ in store.transitions()) == count + 1)
