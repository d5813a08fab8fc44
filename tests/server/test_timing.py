import asyncio
import time

import pytest

from abrlab.server.clock import SlotClock, Timing


@pytest.mark.parametrize(
    ("late_slots", "late_s", "valid"),
    [(10, 0.1, True), (11, 0.1, False), (1, 0.6, False), (900, 0.015, True)],
)
def test_timing_is_valid_while_late_slots_are_few_and_short(late_slots, late_s, valid):
    timing = Timing(0.02)
    for slot in range(1000):
        timing.add(late_s if slot < late_slots else 0.001)
    assert (timing.fault is None) == valid


async def test_late_slots_are_caught_up_in_order():
    times_s = []

    def step(now_s):
        times_s.append(now_s)
        time.sleep(0.05 if len(times_s) == 2 else 0)
        return len(times_s) < 10

    clock = SlotClock(0.01, step)
    clock.start()
    await clock.ended.wait()
    assert times_s == pytest.approx([slot / 100 for slot in range(10)])
    assert clock.timing.longest_s >= 0.05


async def test_a_machine_that_slept_shows_on_the_calendar(monkeypatch):
    clock = SlotClock(0.01, lambda now_s: now_s < 0.05)
    clock.start()
    calendar = time.time
    monkeypatch.setattr(time, "time", lambda: calendar() + 600)
    await asyncio.wait_for(clock.ended.wait(), 30)
    assert "held up for 600" in clock.timing.fault
