import copy
import gc
import json
import warnings
import weakref

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, seed_test
from small_cells import TABLE, fixed, small_cell, write_movie

import abrlab.gym
from abrlab.controller.planner.alone import AlonePlans
from abrlab.controller.plugins import POLICIES, load_plugin
from abrlab.controller.policies.simple import Buffer
from abrlab.testbed.replay.choices import load_qoe, load_rules, read_video
from abrlab.testbed.replay.player import Replayer
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.traces.read import read_traces

CROWD = {"count": 3, "rate": "4mbit", "profile": "walking", "netem": "delay 10ms", "buffer": "8s"}
SETTINGS = {"reservoir_s": 1.0, "cushion_s": 4.0}


def replay_env(folder, scale=1, **options):
    write_movie(folder, kbps=[scale * rate for rate in (300, 750, 1200, 2400)])
    (folder / "traces").mkdir(exist_ok=True)
    for name, rates in (("slow", (0.5, 1, 0.05)), ("quick", (3, 5, 0.02))):
        (folder / "traces" / name).write_text(
            "".join(f"{(0, 2, 14)[n % 3] + 16 * (n // 3)} {scale * rates[n % 3]}\n" for n in range(9))
        )
    return gymnasium.make(
        "abrlab/Replay-v0", traces=folder / "traces", sizes=folder / "movie.json", **options
    )


def cell(folder, policy="bola", group=CROWD, **top):
    return small_cell(folder, group | {"policy": policy}, {"channels": 1}, **top)


def episode(env, choose, **reset):
    """The observations, the rewards and the last info."""
    observation, info = env.reset(**reset)
    observations, rewards, over = [observation], [], False
    while not over:
        observation, reward, terminated, truncated, info = env.step(choose(info["seen"]))
        over = terminated or truncated
        observations.append(observation)
        rewards.append(reward)
    return np.array(observations), rewards, info


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", ["abrlab", "pensieve"])
def test_gymnasiums_checker_passes(tmp_path, layout):
    check_env(replay_env(tmp_path, layout=layout, random_start=True).unwrapped)
    check_env(
        gymnasium.make("abrlab/Cell-v0", scenario=cell(tmp_path), viewer="a-2", layout=layout).unwrapped
    )


@pytest.mark.filterwarnings("ignore::UserWarning")  # PettingZoo would like agents to be named player_0.
def test_pettingzoos_checker_passes(tmp_path):
    groups = [
        CROWD,
        {"name": "late", "count": 9, "arrivals": {"every": "4s", "stay": "5s"}, "max_height": 360},
    ]
    scenario = small_cell(tmp_path, groups, {"channels": 1}, duration="15s")
    api_test(abrlab.gym.cell_env(scenario), num_cycles=300)
    seed_test(lambda: abrlab.gym.cell_env(cell(tmp_path)), num_cycles=100)


@pytest.mark.parametrize(("rules", "qoe"), [("pensieve", "lin"), ("sabre", "log,stall_count_penalty=1")])
def test_a_built_in_scores_in_the_replay_environment_as_in_a_replay(tmp_path, rules, qoe):
    env = replay_env(tmp_path, rules=rules, qoe=qoe)
    setup = Setup(read_video(tmp_path / "movie.json")[0], load_rules(rules), load_qoe(qoe))
    for trace in read_traces(tmp_path / "traces"):
        plain = Replayer(load_plugin(POLICIES, "buffer", SETTINGS), setup).play(trace)
        _, rewards, info = episode(env, Buffer(**SETTINGS).choose, options={"trace": trace.name})
        assert info == plain
        assert len(rewards) == 19
        assert sum(rewards) == pytest.approx(19 * plain["qoe"])
        assert plain["stall_count"]


def test_a_steps_reward_is_its_own_segments(tmp_path):
    _, rewards, info = episode(
        replay_env(tmp_path, rules="sabre"), lambda seen: seen.segment % 2, options={"trace": "quick"}
    )
    assert rewards[-2:] == pytest.approx([0.3 - 0.45, 0.75 - 0.45])
    assert sum(rewards) == pytest.approx(19 * info["qoe"])


@pytest.mark.parametrize(
    ("group", "duration", "due"),
    [(CROWD, None, 20), (CROWD, "30s", 30), ({"table": TABLE, "count": 3}, "3s", 30)],
)
def test_a_built_in_scores_in_a_cell_as_in_a_plain_run(tmp_path, group, duration, due):
    scenario = cell(tmp_path, {"name": "buffer", **SETTINGS}, group, duration=duration)
    plain = abrlab.run(scenario, seed=5).summary["clients"]
    env = gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-2", every_decision=True)
    _, rewards, info = episode(env, Buffer(**SETTINGS).choose, seed=5)
    assert info == plain[1]
    assert sum(rewards) == pytest.approx((due - 1) * info["qoe"])

    everyone = abrlab.gym.cell_env(scenario, every_decision=True)
    everyone.reset(seed=5)
    totals = dict.fromkeys(everyone.agents, 0.0)
    for agent in everyone.agent_iter():
        _, reward, terminated, truncated, info = everyone.last()
        assert not (terminated if duration else truncated)
        totals[agent] += reward
        everyone.step(None if terminated or truncated else Buffer(**SETTINGS).choose(info["seen"]))
    assert list(totals.values()) == pytest.approx([(due - 1) * client["qoe"] for client in plain])


def test_an_agent_is_asked_once_a_segment(tmp_path):
    scenario = cell(tmp_path, fixed(1))
    _, rewards, info = episode(
        gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-1"), lambda seen: 1, seed=scenario.seed
    )
    assert (len(rewards), info) == (20, abrlab.run(scenario).summary["clients"][0])


def test_seeds_repeat_and_episodes_differ(tmp_path):
    env = gymnasium.make("abrlab/Cell-v0", scenario=cell(tmp_path), viewer="a-1")
    first, second, again, after = (episode(env, lambda seen: 2, seed=seed)[1] for seed in (3, None, 3, None))
    assert first == again != second == after


def test_the_observation_does_not_depend_on_the_ladders_scale(tmp_path):
    small, large = (
        episode(replay_env(tmp_path, scale), lambda seen: seen.segment % 4, options={"trace": "quick"})[0]
        for scale in (1, 16)
    )
    assert small == pytest.approx(large, abs=1e-5)
    assert small.std(axis=0).max() > 0.1


def test_mistakes_are_named(tmp_path):
    with pytest.raises(abrlab.InputError, match="no viewer 'a1'; did you mean 'a-1'"):
        gymnasium.make("abrlab/Cell-v0", scenario=cell(tmp_path), viewer="a1")
    with pytest.raises(abrlab.InputError, match="layout: 'penseive' is unknown"):
        replay_env(tmp_path, layout="penseive")
    env = replay_env(tmp_path)
    env.reset()
    with pytest.raises(abrlab.InputError, match="rung 4, but the rungs are 0 to 3"):
        env.step(4)


def make(folder, kind, count=None, mode="sync", **options):
    """`Replay-v0` or `Cell-v0`; with a count, a vector of them."""
    if kind == "Replay":
        options |= replay_env(folder, random_start=True).spec.kwargs
        # A trace of many different samples, so that random starts differ.
        (folder / "long").write_text("".join(f"{n} {1 + n * 0.618 % 2}\n" for n in range(5000)))
        options["traces"] = folder / "long"
    else:
        options |= {"scenario": cell(folder), "viewer": "a-1"}
    if count is None:
        return gymnasium.make(f"abrlab/{kind}-v0", **options)
    return gymnasium.make_vec(f"abrlab/{kind}-v0", count, vectorization_mode=mode, **options)


@pytest.mark.parametrize("kind", ["Replay", "Cell"])
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_unseeded_copies_differ_and_seeded_ones_repeat(tmp_path, kind, mode):
    envs = make(tmp_path, kind, 3, mode)

    def two_episodes(seed):
        first = envs.reset(seed=seed)[0]
        observations = np.stack([first, *(envs.step([2, 2, 2])[0] for _ in range(30))], axis=1)
        return [each.tobytes() for each in observations]

    assert len({*two_episodes(None)}) == 3
    assert two_episodes(7) == two_episodes(7)
    assert len({*two_episodes(7)}) == 3
    envs.close()


def multi_agent_episode(env, seed=None):
    """By agent: terminated, truncated and the figures."""
    env.reset(seed=seed)
    endings = {}
    for agent in env.agent_iter():
        _, _, terminated, truncated, info = env.last()
        if terminated or truncated:
            endings[agent] = terminated, truncated, info
        env.step(None if agent in endings else 2)
    return endings


def test_unseeded_multi_agent_environments_differ_and_name_their_seed(tmp_path):
    one, other = (abrlab.gym.cell_env(cell(tmp_path)) for _ in range(2))
    assert multi_agent_episode(one) != multi_agent_episode(other)
    first, second, again, after = (multi_agent_episode(one, seed) for seed in (3, None, 3, None))
    assert first == again != second == after
    one.reset()
    other.reset(seed=one.last()[4]["seed"])
    assert np.array_equal(one.last()[0], other.last()[0])


@pytest.mark.parametrize(
    ("group", "duration", "ends"),
    [
        ({}, None, (True, False)),
        ({}, "12s", (False, True)),
        ({}, "40s", (False, True)),
        ({"stop": "9s"}, None, (False, True)),
        ({"rate": "200kbit"}, None, (False, True)),
    ],
)
def test_only_the_end_of_the_video_terminates_an_episode(tmp_path, group, duration, ends):
    scenario = small_cell(tmp_path, group | {"count": 2}, duration=duration)
    env = gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-1")
    before = env.reset(seed=1)[0]
    while not any((step := env.step(2))[2:4]):
        before = step[0]
    assert step[2:4] == multi_agent_episode(abrlab.gym.cell_env(scenario), 1)["a-1"][:2] == ends
    assert step[0] in env.observation_space
    assert not np.array_equal(step[0], before), "the last observation is of the final state"
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def test_an_episode_without_an_agent_is_drawn_again(tmp_path):
    group = {"count": 2, "arrivals": {"every": "8s", "stay": "2s"}}
    scenario = small_cell(tmp_path, group, duration="5s")
    env, everyone = (
        gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-2"),
        abrlab.gym.cell_env(scenario),
    )
    played = [env.reset(seed=seed)[1]["seed"] for seed in range(30)]
    assert played == [env.reset(seed=seed)[1]["seed"] for seed in range(30)]
    assert len(set(played)) == 30
    assert 0 < len(set(played) & set(range(30))) < 30
    for seed in range(30):
        assert episode(env, lambda seen: 0, seed=seed)[2]["name"] == "a-2"
        assert "a-1" in multi_agent_episode(everyone, seed)


def test_a_viewer_that_never_arrives_is_an_error_whose_advice_works(tmp_path, monkeypatch):
    monkeypatch.setattr("abrlab.testbed.gym.cell._MOST_DRAWS", 10)

    def reset(every):
        scenario = small_cell(tmp_path, {"count": 9, "arrivals": {"every": every}}, duration="5s")
        return gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-9").reset(seed=1)

    with pytest.raises(abrlab.InputError, match=r"'a-9' never asked .* 10 episodes; lower arrivals\.every"):
        reset("1h")
    assert reset("0.1s")[1]["seen"].segment == 0


@pytest.mark.parametrize("kind", ["Replay", "Cell", "multi-agent"])
def test_actions_outside_the_space_are_refused_and_nothing_is_rendered(tmp_path, kind):
    def new(render_mode):
        if kind == "multi-agent":
            return abrlab.gym.cell_env(cell(tmp_path), render_mode=render_mode)
        return make(tmp_path, kind, render_mode=render_mode, disable_env_checker=True)

    env = new(None)
    env.reset(seed=1)
    assert env.render_mode is env.render() is None
    for action in (1.9, 1.0, np.float32(1), "1", None, -1, 4, [1], np.array([1]), np.array(1.5), np.nan):
        with pytest.raises(abrlab.InputError, match=r"not in the action space|the rungs are 0 to 3"):
            env.step(action)
    for action in (1, np.int32(1), np.array(1)):
        env.step(action)
    with warnings.catch_warnings(action="ignore"), pytest.raises(TypeError, match="use render_mode=None"):
        new("rgb_array")


def test_a_past_episodes_plans_are_freed_without_the_garbage_collector(tmp_path, monkeypatch):
    alive, begin = weakref.WeakSet(), AlonePlans.__init__
    monkeypatch.setattr(AlonePlans, "__init__", lambda self, cell: alive.add(self) or begin(self, cell))
    scenario = small_cell(tmp_path, {"count": 2, "policy": "planner"}, {"scheduler": "round-robin"})
    env = gymnasium.make("abrlab/Cell-v0", scenario=scenario, viewer="a-1")
    gc.disable()
    try:
        for _ in range(2):
            episode(env, lambda seen: 1)
            env.reset()
            assert len(alive) == 1
        env.close()
        assert not alive
    finally:
        gc.enable()


def test_copying_an_info_does_not_copy_the_video(tmp_path):
    info = replay_env(tmp_path).reset()[1]
    assert copy.deepcopy(info)["seen"].ladder is info["seen"].ladder


def fast_video(folder, **options):
    """A Pensieve folder of 20, 40 and 80 Mbit/s, with 60 segments of 1 s."""
    for rung in range(3):
        (folder / f"video_size_{rung}").write_text(f"{2_500_000 << rung}\n" * 60)
    (folder / "trace").write_text("0 100\n1 90\n2 110\n")
    return gymnasium.make("abrlab/Replay-v0", traces=folder / "trace", sizes=folder, **options)


@pytest.mark.parametrize(
    ("bitrates", "duration"),
    [("20mbit,40mbit,80mbit", "1s"), (["20 Mbps", "40mbit", "80mbit"], 1), (np.array([2e7, 4e7, 8e7]), 1.0)],
)
def test_the_replay_environment_takes_any_ladder_and_plays_all_of_it(tmp_path, bitrates, duration):
    with pytest.raises(abrlab.InputError, match=r"; set bitrates and segment_duration$"):
        fast_video(tmp_path)
    env = fast_video(tmp_path, bitrates=bitrates, segment_duration=duration)
    ladder = env.reset()[1]["seen"].ladder
    assert (ladder.bitrates_bps, ladder.durations_s) == ((20e6, 40e6, 80e6), (1.0,) * 60)
    assert episode(env, lambda seen: 1)[2]["segments"] == 60


def test_rules_that_cut_the_video_say_so(tmp_path):
    options = {"bitrates": "20mbit,40mbit,80mbit", "segment_duration": "1s", "rules": "pensieve"}
    with pytest.warns(UserWarning, match="first 48 segments; segments=60 plays them all"):
        assert episode(fast_video(tmp_path, **options), lambda seen: 1)[2]["segments"] == 48
    with warnings.catch_warnings(action="error"):
        assert episode(fast_video(tmp_path, **options, segments=60), lambda seen: 1)[2]["segments"] == 60


def test_the_replay_environment_takes_replays_other_options(tmp_path, cli):
    env = replay_env(tmp_path, rules="sabre", buffer="6s", segments=15, abandon=True)
    options = (
        "--rules",
        "sabre",
        "--buffer",
        "6s",
        "--segments",
        15,
        "--abandon",
        "--policy",
        "fixed,rung=3",
    )
    done = cli(
        "replay", "--traces", tmp_path / "traces/slow", "--sizes", tmp_path / "movie.json", *options, "--json"
    )
    _, rewards, info = episode(env, lambda seen: 3, options={"trace": "slow"})
    assert info["qoe"] == pytest.approx(json.loads(done.stdout)["qoe"])
    assert sum(rewards) == pytest.approx(14 * info["qoe"])
    assert info["abandoned_downloads"]


def test_errors_name_the_environments_arguments(tmp_path):
    with pytest.raises(abrlab.InputError, match=r"give a larger buffer$"):
        replay_env(tmp_path, rules="sabre", buffer=0.5)
    with pytest.raises(abrlab.InputError, match=r'^trace_options\["rate_unit"\]: cannot use \'furlong\''):
        replay_env(tmp_path, trace_options={"rate_unit": "furlong"})
    with pytest.raises(abrlab.InputError, match="unknown key 'rate_units'; did you mean 'rate_unit'"):
        replay_env(tmp_path, trace_options={"rate_units": "kbps"})


def test_a_manifests_warnings_are_passed_on(tmp_path):
    replay_env(tmp_path)
    for name in ("1.m4s", "2.m4s", "init.mp4"):
        (tmp_path / name).write_bytes(bytes(1000))
    (tmp_path / "short.mpd").write_text(
        '<MPD mediaPresentationDuration="PT60S"><Period><AdaptationSet mimeType="video/webm">'
        '<Representation id="a" bandwidth="8000"><SegmentList>'
        '<SegmentTimeline><S d="1" r="1"/></SegmentTimeline>'
        '<Initialization sourceURL="init.mp4"/><SegmentURL media="1.m4s"/><SegmentURL media="2.m4s"/>'
        "</SegmentList></Representation></AdaptationSet></Period></MPD>"
    )
    with pytest.warns(UserWarning, match="the Period lasts 60 s"):
        gymnasium.make("abrlab/Replay-v0", traces=tmp_path / "traces", sizes=tmp_path / "short.mpd")
    with pytest.warns(UserWarning, match="the Period lasts 60 s"):
        abrlab.gym.cell_env(small_cell(tmp_path, media={"manifest": "short.mpd"}))
