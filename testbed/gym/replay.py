"""`abrlab/Replay-v0`: one viewer on one trace after another, as `abrlab replay` plays them."""

import os
import re
from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from abrlab.controller.decision import Decision
from abrlab.controller.features import Array
from abrlab.controller.plugins import POLICIES, load_plugin
from abrlab.controller.trace import Trace
from abrlab.credentials import without_credentials
from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.gym.agent import Agent, Info, SingleAgentEnv, Step, Task, check_render_mode, rung_of
from abrlab.testbed.replay.choices import load_qoe, load_rules, read_video
from abrlab.testbed.replay.player import Replayer
from abrlab.testbed.replay.rules import ReplayLink
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.scenario.links import trace_options as read_trace_options
from abrlab.testbed.traces.options import TraceOptions
from abrlab.testbed.traces.read import read_traces, summarise_warnings
from abrlab.units import parse_duration, parse_rate

_TRACE_KEYS = [field.name for field in fields(TraceOptions)]
# A flag of `abrlab replay` in a message, with the scenario key that may stand before or after it.
_FLAG = re.compile(
    r"(?:media\.\w+ \(|(?<![\w/.-]))--([a-z][a-z-]*)(?: on replay\)| \(in a scenario, [\w.]+\))?"
)


class ReplayEnv(SingleAgentEnv):
    """The rules pick the first segment's rung, and each step is one of the other segments.

    The arguments are the options of `abrlab replay`. A quantity is text with a unit, or a number of seconds
    or of bit/s. Unless `rules` or `segments` is given, Pensieve's player plays the whole video.
    """

    def __init__(
        self,
        traces: str | os.PathLike[str],
        sizes: str | os.PathLike[str],
        rules: str | None = None,
        qoe: str = "lin",
        layout: str = "abrlab",
        random_start: bool = False,
        trace_options: Mapping[str, str | int] | None = None,
        *,
        bitrates: str | Iterable[str | float] | None = None,
        segment_duration: str | float | None = None,
        size_unit: str | None = None,
        size_rows: str | None = None,
        origin_host: str | Iterable[str] = (),
        segments: int | None = None,
        buffer: str | float | None = None,
        abandon: bool = False,
        render_mode: str | None = None,
    ) -> None:
        check_render_mode(render_mode)
        if segments is not None and not (isinstance(segments, Integral) and segments >= 2):
            raise InputError(f"segments: {quote(segments)} must be an integer of at least 2")
        for key in (trace_options or {}).keys() - _TRACE_KEYS:
            raise InputError(f"trace_options: unknown key {quote(key)}; {suggest(str(key), _TRACE_KEYS)}")
        try:
            video, warnings = read_video(
                sizes,
                None if bitrates is None else [_rate_bps(rate) for rate in _items(bitrates)],
                _seconds("segment_duration", segment_duration),
                _items(origin_host),
                size_unit,
                size_rows,
            )
            if rules is None:
                rules, segments = "pensieve", segments or video.segment_count
            player_rules = load_rules(rules, _seconds("buffer", buffer), segments and int(segments), abandon)
            self._setup = setup = Setup(video, player_rules, load_qoe(qoe))
            self._traces = read_traces(Path(traces), read_trace_options(dict(trace_options or {})))
        except InputError as error:
            raise InputError(_with_argument_names(str(error))) from None
        if video.segment_count < 2:
            raise InputError(
                f"{without_credentials(str(sizes))}: a video of one segment leaves nothing to choose"
            )
        if segments is None and setup.ladder.segment_count < video.segment_count:
            warnings += (
                f"rules={quote(rules)} plays the first {setup.ladder.segment_count} segments; "
                f"segments={video.segment_count} plays them all",
            )
        for warning in (*warnings, *summarise_warnings(self._traces)):
            gymnasium.logger.warn("%s", _with_argument_names(warning))
        self.trace_names = [trace.name for trace in self._traces]
        self._replayer, self._random_start = Replayer(load_plugin(POLICIES, "fixed"), setup), random_start
        self._task = Task(setup.ladder, setup.qoe, layout)
        self._links: dict[int, ReplayLink] = {}
        self._decisions: Generator[Decision, None, None] | None = None
        self._decision: Decision | None = None
        super().__init__(self._task)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """The trace is drawn at random, unless `options["trace"]` names one."""
        super().reset(seed=seed)
        self.close()
        number = self._pick_trace((options or {}).get("trace"))
        self._run = self._replayer.start(self.trace_names[number], self._link(number))
        self._agent = Agent(self._task, self._run.client.player)
        self._decisions = self._run.decisions()
        self._decision = next(self._decisions)
        self._agent.observe(self._decision.seen)
        return self._agent.observation, {"trace": self.trace_names[number], "seen": self._decision.seen}

    def step(self, action: np.int64) -> Step:
        if self._decision is None or self._decisions is None:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        self._decision.choose(rung_of(action))
        agent = self._agent
        self._decision = decision = next(self._decisions, None)
        if decision:
            reward = agent.observe(decision.seen)
            return agent.observation, reward, False, False, {"seen": decision.seen}
        figures = self._run.result()
        reward = agent.finish(figures["qoe"], figures["segments"])
        # The agent observes how many segments are left, so the last one is a terminal state.
        return agent.observation, reward, True, False, figures

    def close(self) -> None:
        if self._decisions:
            self._decisions.close()
        self._decisions = None

    def _pick_trace(self, name: str | None) -> int:
        if name is None:
            return int(self.np_random.integers(len(self._traces)))
        if name not in self.trace_names:
            raise InputError(f"there is no trace {quote(name)}; {suggest(str(name), self.trace_names)}")
        return self.trace_names.index(name)

    def _link(self, number: int) -> ReplayLink:
        trace, rules = self._traces[number], self._setup.rules
        if self._random_start:
            return ReplayLink(_rotated(trace, int(self.np_random.integers(len(trace.durations_s)))), rules)
        if number not in self._links:
            self._links[number] = ReplayLink(trace, rules)
        return self._links[number]


def _rotated(trace: Trace, first: int) -> Trace:
    """The same looping trace, starting at its sample number `first`."""
    durations_s, rates_bps, latencies_s = (
        values[first:] + values[:first]
        for values in (trace.durations_s, trace.rates_bps, trace.latencies_s or ())
    )
    return replace(trace, durations_s=durations_s, rates_bps=rates_bps, latencies_s=latencies_s or None)


def _items(value: str | Iterable[Any]) -> list[Any]:
    """From a list, or from text with commas as on the command line."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return list(value) if isinstance(value, Iterable) else [value]


def _rate_bps(value: object) -> float:
    return _quantity("bitrates", value, parse_rate, "bit")


def _seconds(argument: str, value: object) -> float | None:
    return None if value is None else _quantity(argument, value, parse_duration, "s")


def _quantity(argument: str, value: object, parse: Callable[[object], float], plain_unit: str) -> float:
    try:
        return parse(f"{value}{plain_unit}" if isinstance(value, Real) else value)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None


def _with_argument_names(message: str) -> str:
    """The readers' messages name flags of `abrlab replay`. Name this environment's arguments instead."""

    def argument(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return f'trace_options["{name}"]' if name in _TRACE_KEYS else name

    return _FLAG.sub(argument, message)
