"""Running slots on the wall clock: the slot clock, how late it was, and the event loop that it runs in."""

import asyncio
import gc
import math
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any

from abrlab.controller.plugins import exit_is_failure

LONGEST_PAUSE_S = 0.5
"""A single delay this long makes a run's timing invalid."""
_BIN_S = 1e-4


class Timing:
    """How late each slot's work ended. A histogram keeps memory constant over a long run."""

    def __init__(self, slot_s: float) -> None:
        self.slot_s = slot_s
        self.longest_s = 0.0
        self._bins: Counter[int] = Counter()

    def add(self, late_s: float) -> None:
        self._bins[math.ceil(min(late_s, 2 * LONGEST_PAUSE_S + self.slot_s) / _BIN_S)] += 1
        self.note_pause(late_s)

    def note_pause(self, seconds: float) -> None:
        self.longest_s = max(self.longest_s, seconds)

    @property
    def p99_s(self) -> float:
        later = self._bins.total() // 100
        for late in sorted(self._bins, reverse=True):
            later -= self._bins[late]
            if later < 0:
                return late * _BIN_S
        return 0.0

    @property
    def fault(self) -> str | None:
        """Why the run's timing is not valid, if it is not."""
        if self.longest_s > max(LONGEST_PAUSE_S, self.slot_s):
            return f"it was held up for {self.longest_s:.2f} s"
        if self.p99_s >= self.slot_s:
            return f"1% of its {1000 * self.slot_s:g} ms slots were {1000 * self.p99_s:.0f} ms late or more"
        return None


_MOST_BEHIND_S = 1.0
"""Slots missed by more than this are skipped: catching up would stop the server from answering."""
_LONGEST_BURST_S = 0.05


class SlotClock:
    """Calls `step` with each slot's time until it returns False. Deadlines are absolute, to avoid drift."""

    def __init__(self, slot_s: float, step: Callable[[float], bool]) -> None:
        self.slot_s = slot_s
        self.timing = Timing(slot_s)
        self.epoch = 0.0
        """`time.monotonic()` at time 0, which is the same in every process of the machine."""
        self.ended = asyncio.Event()
        self.failure: BaseException | None = None
        self._step = step
        self._slot = 0
        self._due = float("inf")
        self._calendar_offset = 0.0

    @property
    def now_s(self) -> float:
        return time.monotonic() - self.epoch

    def start(self, after_s: float = 0.0) -> None:
        self.epoch = self._due = time.monotonic() + after_s
        self._calendar_offset = time.time() - time.monotonic()
        self._tick()

    def stop(self, failure: BaseException | None = None) -> None:
        if not self.ended.is_set():
            self._due, self.failure = float("inf"), failure
            self.ended.set()

    def poll(self) -> None:
        """Run the slots that are due. Handlers call it too, so that a burst of requests delays no slot."""
        began = time.monotonic()
        while self._due <= (now := time.monotonic()) < began + _LONGEST_BURST_S:
            if now - self._due > max(_MOST_BEHIND_S, self.slot_s):
                self.timing.add(now - self._due)
                self._slot = int((now - self.epoch) / self.slot_s)
            due, self._due = self.epoch + self._slot * self.slot_s, float("inf")
            try:
                with exit_is_failure():
                    if not self._step(self._slot * self.slot_s):
                        self.stop()
            except Exception as error:
                self.stop(error)
            if self.ended.is_set():
                self.timing.add(now - due)  # The time spent on ending the run does not count.
                return
            self.timing.add(time.monotonic() - due)
            self._slot += 1
            self._due = self.epoch + self._slot * self.slot_s

    def _tick(self) -> None:
        # The monotonic clock stands still while the machine sleeps; the calendar does not.
        offset = time.time() - time.monotonic()
        self.timing.note_pause(offset - self._calendar_offset)
        self._calendar_offset = offset
        self.poll()
        if not self.ended.is_set():
            asyncio.get_running_loop().call_later(self._due - time.monotonic(), self._tick)


# How long a background thread may hold the interpreter while a slot is due.
_SWITCH_INTERVAL_S = 0.0005
# Somewhat more than the number of objects that one open request keeps alive.
_OBJECTS_PER_VIEWER = 150


def run_loop(
    main: Callable[[], Coroutine[Any, Any, None]], interrupt: Callable[[], None], viewers: int
) -> None:
    """Run `main`. Ctrl-C or SIGTERM calls `interrupt` within the loop; the third signal ends it at once."""
    runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
    loop = runner.get_loop()

    def run() -> None:
        with runner:
            runner.run(main())

    with _on_signals(lambda: loop.call_soon_threadsafe(interrupt)), short_pauses(viewers):
        if _loop_is_running():
            with ThreadPoolExecutor(1) as thread:
                thread.submit(run).result()
        else:
            run()


def _loop_is_running() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


@contextmanager
def _on_signals(react: Callable[[], object]) -> Iterator[None]:
    heard = 0

    def hear(*_: object) -> None:
        nonlocal heard
        heard += 1
        if heard >= 3:
            raise KeyboardInterrupt
        with suppress(RuntimeError):  # The loop has just closed.
            react()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    before = {number: signal.signal(number, hear) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def short_pauses(viewers: int) -> Iterator[None]:
    """Keep garbage collections short. One over all imports, or many open requests, takes several slots."""
    interval_s, thresholds = sys.getswitchinterval(), gc.get_threshold()
    gc.set_threshold(max(thresholds[0], _OBJECTS_PER_VIEWER * viewers))
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval_s)


class Background:
    """`Cell.in_background` on a wall clock: one job at a time, on a thread that never delays the exit."""

    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self._loop, self._fail = asyncio.get_running_loop(), fail
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Callable[[Any], None]] | None] = SimpleQueue()
        self._closed = False
        threading.Thread(target=self._work, name="abrlab background", daemon=True).start()

    def __call__(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        self._jobs.put((work, done))

    def close(self) -> None:
        self._closed = True
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) and not self._closed:
            work, done = job
            try:
                with exit_is_failure():
                    result = work()
            except Exception as error:
                done, result = self._fail, error
            with suppress(RuntimeError):  # The run is over, and its loop closed.
                self._loop.call_soon_threadsafe(self._hand_over, done, result)

    def _hand_over(self, done: Callable[[Any], None], result: Any) -> None:
        try:
            if not self._closed:
                with exit_is_failure():
                    done(result)
        except Exception as error:
            self._fail(error)
