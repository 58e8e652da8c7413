import numpy as np
import pytest

from safempc_ros import InputError, load_plant
from safempc_ros.simulators.pacing import Pacer, state_interval

MS = 10**6


@pytest.mark.parametrize(("period", "interval"), [(100, 10), (10, 5)])
def test_a_slow_gazebo_keeps_real_time_and_makes_no_command_late(period, interval):
    """Gazebo takes up to 70% of real time. The controller sends 4 ms after its tick's state."""
    pacer, rng = Pacer(period * MS, interval * MS, 8 * MS, 1.0), np.random.default_rng(0)
    now, offsets = 0.0, []
    for stamp in range(interval, 10_001, interval):
        now += rng.uniform(0.1, 0.7) * interval / 1e3 * (0.5 if period == 10 else 1)
        sent_at, now = now + 0.004, max(pacer.published(stamp * MS, now), now)
        if stamp % period == interval:
            assert sent_at < now
            offsets.append(pacer.date(sent_at) - stamp * MS)
    assert offsets == pytest.approx([4 * MS] * (10_000 // period), abs=2)
    assert now == pytest.approx(10, rel=0.02)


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
