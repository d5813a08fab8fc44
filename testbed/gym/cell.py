"""Environments on a simulated cell: `abrlab/Cell-v0` for one viewer, and `cell_env` for all of them."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from pettingzoo import AECEnv
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from abrlab.controller.cell import Table
from abrlab.controller.decision import Decision
from abrlab.controller.features import Array
from abrlab.controller.qoe import Qoe
from abrlab.errors import InputError, quote, suggest
from abrlab.media.ladder import Ladder
from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Player
from abrlab.server.radio.transports.contract import Station
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.gym.agent import Agent, Info, SingleAgentEnv, Step, Task, check_render_mode, rung_of
from abrlab.testbed.scenario.content import steered_ladders
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario, scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.stepping import Run, discard

Source = Scenario | str | os.PathLike[str]

# A reset gives up after this many draws of the arrivals, or this many runs in which no agent got to act.
_MOST_DRAWS = 1000
_MOST_EMPTY_RUNS = 20


class _Turn(NamedTuple):
    """An agent must choose a rung. `reward` is what it has earned since its previous turn."""

    decision: Decision
    reward: float


class _Ending(NamedTuple):
    reward: float
    terminated: bool
    truncated: bool
    figures: Info


class _TableCosts(Qoe):
    """A table link's costs as rewards per segment. The table gives them per slot."""

    switch_penalty = 0.0

    def __init__(self, table: Table, slot_s: float) -> None:
        self._table = table
        self.stall_penalty = 1 / slot_s / table.play_slots
        self.stall_count_penalty = table.outage_period_cost / table.play_slots

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        return -self._table.quality_cost[rung] / self._table.play_slots


class _Episodes:
    """Repeated runs of a scenario on `sim`. Call `begin`, and then `act` until `turn` is None.

    An agent is asked once for each segment. With `every_decision`, it is asked as often as a policy would be.
    """

    def __init__(self, source: Source, viewer: str | None, layout: str, every_decision: bool) -> None:
        """With a `viewer` of None, every viewer is an agent."""
        scenario = source if isinstance(source, Scenario) else load_scenario(Path(source))
        if viewer is None:  # No policy will be asked, so skip their slow preparation.
            scenario = scenario_from_dict(scenario.resolved(), overrides={"clients.policy": "fixed"})
        SimEngine.check(scenario)
        self._scenario, self._viewer, self._every_decision = scenario, viewer, every_decision
        experiment = Experiment(scenario)
        cell, self._ladders = experiment.cell, steered_ladders(experiment.contents)
        for warning in dict.fromkeys(w for content in experiment.contents.values() for w in content.warnings):
            gymnasium.logger.warn("%s", warning)
        by_group = {
            g.name: Task(g.ladder, _TableCosts(g.table, cell.slot_s) if g.table else cell.qoe, layout)
            for g in cell.groups
        }
        tasks = {name: by_group[c.name] for c in scenario.video_clients for name in c.viewer_names()}
        if viewer is not None and viewer not in tasks:
            raise InputError(f"viewer: there is no viewer {quote(viewer)}; {suggest(str(viewer), tasks)}")
        self.tasks = tasks if viewer is None else {viewer: tasks[viewer]}
        """By viewer."""
        self.agents: dict[str, Agent] = {}
        """Those that have had a turn in this episode."""
        self.turn: _Turn | None = None
        self._run: Run | None = None

    def begin(self, seed: int | None, random: np.random.Generator) -> list[str]:
        """Run up to the first turn, drawing new seeds until there is one. Returns the agents that join."""
        has_arrivals = any(clients.arrivals for clients in self._scenario.video_clients)
        empty_runs = 0
        for draw in range(_MOST_DRAWS if has_arrivals else 1):
            self.close()
            self.seed = int(random.integers(2**63)) if seed is None or draw else seed
            scenario = self._scenario.model_copy(update={"seed": self.seed})
            experiment = Experiment(scenario, ladders=self._ladders)
            if joining := [planned.name for planned in experiment.viewers if planned.name in self.tasks]:
                self._engine = SimEngine(experiment, RunOptions())
                self._run, self.agents = Run(self._engine), {}
                self._stations: dict[str, Station] = {}
                self._chosen: dict[str, tuple[int, int]] = {}  # The latest segment and its rung, by agent.
                self._advance()
                if self.turn:
                    return joining
                if (empty_runs := empty_runs + 1) == _MOST_EMPTY_RUNS:
                    break
        who = "no viewer" if self._viewer is None else f"viewer {quote(self._viewer)} never"
        if has_arrivals:
            raise InputError(
                f"{who} asked for a segment in {draw + 1} episodes; "
                "lower arrivals.every, or raise arrivals.stay or duration"
            )
        raise InputError(f"{who} asks for a segment in this scenario; let it stay longer")

    def act(self, action: Any) -> None:
        """Answer the present turn, and run up to the next one."""
        if self.turn is None:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        decision, rung = self.turn.decision, rung_of(action)
        decision.choose(rung)
        self._chosen[decision.viewer.name] = decision.seen.segment, rung
        self._advance()

    def endings(self) -> dict[str, _Ending]:
        """By agent, once the run is over. An episode that stops before the video's end is truncated."""
        assert self._run is not None
        endings = {}
        for name, figures in self._run.scores().items():
            if task := self.tasks.get(name):
                left_s, seen = figures["left_seconds"], None
                due = task.ladder.segments_in(left_s - figures["joined_seconds"])
                due = due if self._scenario.duration else min(due, task.ladder.segment_count)
                if station := self._stations.get(name):
                    seen = station.client.steering.observe(left_s).seen
                    seen = seen._replace(buffer_s=station.client.player.buffer_s(left_s))
                agent = self.agents.setdefault(
                    name, Agent(task, Player(Timeline(task.ladder.durations_s), 0.0))
                )
                reward = agent.finish(figures["qoe"], max(due, figures["segments"]), seen)
                endings[name] = _Ending(reward, figures["finished"], not figures["finished"], figures)
        return endings

    def close(self) -> None:
        if self._run:
            discard(self._run)
        self._run = self.turn = None

    def _advance(self) -> None:
        assert self._run is not None
        self.turn = None
        while decision := self._run.advance():
            name = decision.viewer.name
            if name not in self.tasks:
                continue
            segment, rung = self._chosen.get(name, (None, 0))
            if segment == decision.seen.segment and not self._every_decision:
                decision.choose(rung)
                continue
            if name not in self.agents:
                self._stations[name] = station = self._engine.access_point.stations[decision.viewer]
                self.agents[name] = Agent(self.tasks[name], station.client.player)
            self.turn = _Turn(decision, self.agents[name].observe(decision.seen))
            return


class CellEnv(SingleAgentEnv):
    """The agent is one viewer of a scenario. The other viewers keep their policies."""

    def __init__(
        self,
        scenario: Source,
        viewer: str,
        layout: str = "abrlab",
        every_decision: bool = False,
        render_mode: str | None = None,
    ) -> None:
        check_render_mode(render_mode)
        self._episodes, self._viewer = _Episodes(scenario, str(viewer), layout, every_decision), viewer
        super().__init__(self._episodes.tasks[viewer])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        episodes = self._episodes
        episodes.begin(seed, self.np_random)
        assert episodes.turn is not None
        info = {"seed": episodes.seed, "seen": episodes.turn.decision.seen}
        return episodes.agents[self._viewer].observation, info

    def step(self, action: np.int64) -> Step:
        self._episodes.act(action)
        agent = self._episodes.agents[self._viewer]
        if turn := self._episodes.turn:
            return agent.observation, turn.reward, False, False, {"seen": turn.decision.seen}
        ending = self._episodes.endings()[self._viewer]
        return agent.observation, *ending

    def close(self) -> None:
        self._episodes.close()


def cell_env(
    scenario: Source, *, layout: str = "abrlab", every_decision: bool = False, render_mode: str | None = None
) -> AECEnv:
    """A scenario, or its path, as a PettingZoo AEC environment in which every viewer is an agent."""
    check_render_mode(render_mode)
    return OrderEnforcingWrapper(_MultiAgentCellEnv(_Episodes(scenario, None, layout, every_decision)))


class _MultiAgentCellEnv(AECEnv):  # type: ignore[misc]
    """Agents act in the order in which they need a rung. They all end together, when the run does."""

    metadata = {"name": "abrlab_cell_v0", "render_modes": [], "is_parallelizable": False}  # noqa: RUF012
    render_mode = None

    def __init__(self, episodes: _Episodes) -> None:
        super().__init__()
        self._episodes = episodes
        self._random: np.random.Generator | None = None
        self.possible_agents = list(episodes.tasks)

    def observation_space(self, agent: str) -> spaces.Box:
        return self._episodes.tasks[agent].observation_space

    def action_space(self, agent: str) -> "spaces.Discrete[np.int64]":
        return self._episodes.tasks[agent].action_space

    def observe(self, agent: str) -> Array:
        started = self._episodes.agents.get(agent)
        return started.observation if started else np.zeros(self.observation_space(agent).shape, np.float32)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        seed = None if seed is None else int(seed)
        if seed is not None or self._random is None:
            self._random = seeding.np_random(seed)[0]
        self.agents = self._episodes.begin(seed, self._random)
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0.0) for _ in range(2))
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos: dict[str, Info] = {agent: {} for agent in self.agents}
        self._select_agent()
        for info in self.infos.values():
            info["seed"] = self._episodes.seed

    def step(self, action: np.int64 | None) -> None:
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._was_dead_step(action)
            return
        self._episodes.act(action)
        self.rewards[agent] = self._cumulative_rewards[agent] = 0.0
        self._select_agent()

    def render(self) -> None:
        """There are no render modes."""

    def close(self) -> None:
        self._episodes.close()

    def _select_agent(self) -> None:
        if turn := self._episodes.turn:
            self.agent_selection: str = turn.decision.viewer.name
            self._add_reward(self.agent_selection, turn.reward, {"seen": turn.decision.seen})
            return
        for agent, ending in self._episodes.endings().items():
            self._add_reward(agent, ending.reward, ending.figures)
            self.terminations[agent], self.truncations[agent] = ending.terminated, ending.truncated
            self.agent_selection = agent

    def _add_reward(self, agent: str, reward: float, info: Info) -> None:
        self.rewards[agent], self.infos[agent] = reward, info
        self._cumulative_rewards[agent] += reward
