"""What the environments share: an agent's spaces, observations, actions and rewards."""

import operator
from functools import lru_cache
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from abrlab.controller.contract import Observation
from abrlab.controller.features import LAYOUTS, Array, Features
from abrlab.controller.qoe import Qoe, Viewing
from abrlab.errors import InputError, quote, suggest
from abrlab.media.ladder import Ladder
from abrlab.server.client.player import Player

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
"""The observation, the reward, terminated, truncated, and the info."""


class Task:
    """One viewer's spaces and QoE model, which are the same in every episode."""

    def __init__(self, ladder: Ladder, qoe: Qoe, layout: str) -> None:
        if layout not in LAYOUTS:
            raise InputError(f"layout: {quote(layout)} is unknown; {suggest(str(layout), LAYOUTS)}")
        self.ladder, self.qoe, self._layout = ladder, qoe, LAYOUTS[layout]
        features = self.new_features()
        self.observation_space = spaces.Box(0.0, features.highest, features.shape, np.float32)
        self.action_space: spaces.Discrete[np.int64] = spaces.Discrete(ladder.rung_count)
        self.segment_reward = lru_cache(maxsize=2**16)(self._segment_reward)

    def new_features(self) -> Features:
        return self._layout(self.ladder)

    def _segment_reward(self, segment: int, last_rung: int, rung: int) -> float:
        """A segment's utility, minus the penalty for the switch to it."""
        played = [(segment - 1, last_rung), (segment, rung)]
        quality, _, switches = self.qoe.parts(Viewing(self.ladder, played, 2, 0.0, 0))
        return float(quality - switches)


class Agent:
    """One viewer's observation and rewards during one episode."""

    def __init__(self, task: Task, player: Player) -> None:
        self._task, self._player, self._features = task, player, task.new_features()
        self.observation: Array = np.zeros(self._features.shape, np.float32)
        self._total_reward = 0.0
        self._last_segment = self._stall_count = 0

    def observe(self, seen: Observation) -> float:
        """Update the observation. Returns the reward for the new segment and the stalls that have ended."""
        stalls, reward = self._player.stalls, 0.0
        self.observation = self._features.of(seen)
        if (history := seen.history)[1:] and (last := history[-1]).segment > self._last_segment:
            self._last_segment = last.segment
            reward = self._task.segment_reward(last.segment, history[-2].rung, last.rung)
        if len(stalls) > self._stall_count:
            qoe, ended, self._stall_count = self._task.qoe, stalls[self._stall_count :], len(stalls)
            reward -= sum(qoe.stall_penalty * (end - start) + qoe.stall_count_penalty for start, end in ended)
        self._total_reward += reward
        return reward

    def finish(self, qoe: float, segments_due: int, seen: Observation | None = None) -> float:
        """The last reward, which makes the episode's rewards add up to the viewer's total QoE.

        `seen` is the final state. A learner estimates the value of a truncated episode's remainder from it.
        """
        self.observation = self.observation.copy() if seen is None else self._features.of(seen)
        return qoe * max(segments_due - 1, 1) - self._total_reward


def rung_of(action: Any) -> int:
    """Any integer type is accepted. `Decision.choose` checks the range."""
    try:
        return int(operator.index(action))
    except TypeError:
        raise InputError(
            f"the action {quote(action)} is not in the action space; give one integer, the rung's number"
        ) from None


class _RenderModeError(InputError, TypeError):
    """Stable-Baselines3 asks for "rgb_array" first, and tries again without it only after a TypeError."""


def check_render_mode(render_mode: str | None) -> None:
    if render_mode is not None:
        raise _RenderModeError(
            f"render_mode: this environment cannot render {quote(render_mode)}; use render_mode=None"
        )


class SingleAgentEnv(gymnasium.Env[Array, np.int64]):
    """The base of the two Gymnasium environments."""

    def __init__(self, task: Task) -> None:
        self.observation_space, self.action_space = task.observation_space, task.action_space

    def render(self) -> None:
        """There are no render modes."""
