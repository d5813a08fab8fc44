"""Steps per CPU second of the environments, and memory over many episodes. It needs ABRLAB_DATA."""

import os
import time
from pathlib import Path

import gymnasium
import psutil

import abrlab.gym

DATA = Path(os.environ["ABRLAB_DATA"])
LINK = {"rate": "20mbit", "netem": "delay 20ms 5ms loss gemodel 1% 30%", "policy": "bola"}


def play_gymnasium(env):
    env.reset()
    steps, over = 0, False
    while not over:
        steps += 1
        over = any(env.step(steps % 3)[2:4])
    return steps


def play_pettingzoo(env):
    env.reset()
    steps = 0
    for _ in env.agent_iter():
        over = any(env.last()[2:4])
        steps += not over
        env.step(None if over else steps % 3)
    return steps


def steps_a_second(play, env):
    """The best of five runs of a second each."""
    rates = []
    for _ in range(5):
        began, steps = time.process_time(), 0
        while (taken_s := time.process_time() - began) < 1:
            steps += play(env)
        rates.append(steps / taken_s)
    return max(rates)


def memory_mb(sizes, episodes=60):
    """After each episode beside planners, which make several megabytes of tables in every run."""
    cell = abrlab.scenario_from_dict(
        {
            "media": {"sizes": str(sizes)},
            "access_point": {"channels": 1, "scheduler": "round-robin"},
            "clients": [{"name": "a", "count": 3, "rate": "8mbit", "policy": "planner"}],
        }
    )
    env, used = gymnasium.make("abrlab/Cell-v0", scenario=cell, viewer="a-1"), []
    for _ in range(episodes):
        play_gymnasium(env)
        used.append(psutil.Process().memory_info().rss / 1e6)
    return used


if __name__ == "__main__":
    sizes = DATA / "envivio.json"
    cell = abrlab.scenario_from_dict(
        {
            "media": {"sizes": str(sizes)},
            "access_point": {"channels": 1},
            "clients": [{"name": "a", "count": 12, **LINK}],
        }
    )
    print("| environment | steps a CPU second |\n|---|--:|")
    for name, play, env in (
        (
            "`Replay-v0`",
            play_gymnasium,
            gymnasium.make("abrlab/Replay-v0", traces=DATA / "hsdpa/train", sizes=sizes),
        ),
        (
            "`Cell-v0`, one of 12 viewers",
            play_gymnasium,
            gymnasium.make("abrlab/Cell-v0", scenario=cell, viewer="a-1"),
        ),
        ("`cell_env`, all 12", play_pettingzoo, abrlab.gym.cell_env(cell)),
    ):
        print(f"| {name} | {steps_a_second(play, env):,.0f} |")
    used = memory_mb(sizes)
    print(f"\nMemory: {used[0]:.0f} MB after one episode, and at most {max(used):.0f} MB over {len(used)}.")
