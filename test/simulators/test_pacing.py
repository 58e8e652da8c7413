import numpy as np
import pytest

from safempc_ros import InputError, load_plant
from safempc_ros.simulators.pacing import Pacer, state_interval

MS = 10**6


@pytest.mark.parametrize(("period", "interval"), [(100, 10), (10, 5)])
def test_a_slow_gazebo_keeps_real_time_and_each_command_acts_when_it_was_sent(period, interval):
    """Gazebo's work varies. One command in 20 is sent late, and one in 20 is held up on its way."""
    pacer, rng = Pacer(period * MS, interval * MS, 8 * MS, 1.0), np.random.default_rng(0)
    now, on_its_way, errors = 0.0, None, []
    for stamp in range(interval, 10_001, interval):
        now += rng.uniform(0.1, 0.5) * interval / 1e3
        if stamp % period == interval:
            late, held_up = (rng.random(2) < 0.05) * (stamp > interval) * [interval / 2e3, 0.015]
            sent_at = now + 0.001 + late
            on_its_way = sent_at + held_up, sent_at, stamp * MS + (0.001 + late) * 1e9
        now = max(pacer.published(stamp * MS, now), now)
        while True:
            if on_its_way and on_its_way[0] <= now:
                errors.append(pacer.date(on_its_way[1]) - on_its_way[2])
                on_its_way = None
            if not pacer.awaits_command(now):
                break
            now += 0.001
    assert errors == pytest.approx([0] * (10_000 // period), abs=2)
    assert now == pytest.approx(10, rel=0.01 if period == 100 else 0.1)


def test_after_a_pause_it_does_not_hurry():
    pacer, now = Pacer(100 * MS, 10 * MS, 8 * MS, 1.0), 60.0
    pacer.published(10 * MS, 0.0)
    pacer.date(0.004)
    for stamp in range(20, 1020, 10):
        now = max(pacer.published(stamp * MS, now), now)
    assert now > 60.9


def test_states_come_at_whole_parts_of_the_period():
    def interval(period):
        return state_interval(load_plant("pendulum", {"period": period}).settings, MS // 5)

    assert (interval(0.05), interval(0.0125)) == (10 * MS, 2.5 * MS)
    with pytest.raises(InputError, match=r"period: Gazebo needs a multiple of 0\.05 ms"):
        interval(1 / 30)
