"""Steps per CPU second of the environments, through `gymnasium.make`. It needs ABRLAB_DATA."""

import os
import time
from pathlib import Path

import gymnasium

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
    """The best of five spells of a second."""
    rates = []
    for _ in range(5):
        began, steps = time.process_time(), 0
        while (taken_s := time.process_time() - began) < 1:
            steps += play(env)
        rates.append(steps / taken_s)
    return max(rates)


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
