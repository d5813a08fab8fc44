"""Six players behind one kernel bottleneck: steered by abrlab, or left to their own ABR and to TCP.

It needs root, ip, tc and Chromium. Runs go side by side, and all take a quarter of an hour.
`python benchmarks/real_contest.py [FIRST_SEED [SEEDS]]`
"""

import asyncio
import json
import math
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from random import Random

import aiohttp
from imageio_ffmpeg import get_ffmpeg_exe
from playwright.async_api import async_playwright
from scipy import stats
from shaped_network import ORIGIN, PHONES, lab

from abrlab.controller.cell import Download, Viewer
from abrlab.controller.decision import Steering
from abrlab.media.ladder import timeline_of
from abrlab.server.client.probe import ProbeLog
from abrlab.server.http.headers import RUNG_HEADER
from abrlab.server.web.npm import Dashjs
from abrlab.testbed.engines.browser import find_browser, launch
from abrlab.testbed.engines.browser_page import PlayerSite, ViewerPage
from abrlab.testbed.players.http_player import HttpPlayer, PlayerConfig
from abrlab.testbed.results.playback_log import NEVER_S, PlaybackLog, Received
from abrlab.testbed.results.scoring import Scorecard
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import scenario_from_dict

AT_ONCE = 2
"""Each steered server needs a tenth of a core, and fails its viewers if it is starved of that."""
FILM_S, BUFFER_S, JOINING_S = 60, 20, 6
PLAYERS = ("dash.js", "dynamic", "dynamic", "robust-mpc", "robust-mpc", "robust-mpc")
"""A name other than dash.js is a player with no decoder, which runs that policy itself."""
STEADY_BPS = (5e6, 11e6)
"""Each seed draws its rate from this range."""
MOVING_BPS, DWELL_S = (2e6, 14e6), (4, 16)
BOTTLENECKS = ("steady", "moving")
ARMS = {
    # So fast a link holds nothing back, which leaves a plain web server.
    "own ABR": ({"rate": "100gbit"}, {}),
    "steered": ({"link": "real", "policy": "planner"}, {"scheduler": "priced-index", "slot": "30ms"}),
}


def media(folder):
    """Noise, so that a picture this small fills every bitrate, and is still cheap to decode."""
    source = folder / "film.mkv"
    if not source.exists():
        picture = f"testsrc2=s=192x108:r=12:d={FILM_S},noise=alls=80:allf=t"
        command = [get_ffmpeg_exe(), "-v", "error", "-f", "lavfi", "-i", picture, "-crf", "5"]
        subprocess.run([*command, "-preset", "ultrafast", source], check=True)
    return {"source": str(source), "segment_duration": "2s"}


def players_experiment(folder):
    """The video and the policies, as the players hold them."""
    clients = [
        {"name": name, "policy": name, "rate": "1mbit", "buffer": f"{BUFFER_S}s"}
        for name in ("dynamic", "robust-mpc")
    ]
    experiment = Experiment(scenario_from_dict({"media": media(folder), "clients": clients}, folder))
    experiment.prepare()
    return experiment


def rate_steps(bottleneck, seed):
    """Times, and the rate from each on."""
    random = Random(f"{seed}/{bottleneck}")
    if bottleneck == "steady":
        return [(0.0, random.uniform(*STEADY_BPS))]
    steps, at_s = [], 0.0
    while at_s < 2 * FILM_S:
        steps.append((at_s, math.exp(random.uniform(*map(math.log, MOVING_BPS)))))
        at_s += random.uniform(*DWELL_S)
    return steps


class OwnAbrPlayer(HttpPlayer):
    def __init__(self, config, http, steering, viewer):
        super().__init__(config, http)
        self._steering, self._viewer = steering, viewer

    async def _get_video(self, request, timer):
        segment, steering, asked_s = request.segment, self._steering, self._now_s()
        self._viewer.buffer_s = self._player.buffer_s(asked_s)
        steering.move_to(segment)
        rung = steering.settle(steering.observe(asked_s)).rung
        home = self._video.init_url.partition("/video/")[0]
        self._video = replace(self._video, _around_number=(f"{home}/video/{rung}/", ".m4s"))
        arrived_s = await super()._get_video(request, timer)
        size_bytes, now_s = self._received[-1].size_bytes, self._now_s()
        steering.delivered(Download(segment, rung, size_bytes, now_s - asked_s, 0.0, now_s))
        return arrived_s


async def light_player(stack, experiment, name, viewer, url, address):
    http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(local_addr=(address, 0)))
    await stack.enter_async_context(http)
    config = PlayerConfig(viewer.name, url, viewer.joined_s, 2.0 * FILM_S, BUFFER_S, loops=False)
    if viewer.steered:
        player = HttpPlayer(config, http)
    else:
        steering = Steering(experiment.cell, viewer)
        steering.use(experiment.access_point.policies[name])
        player = OwnAbrPlayer(config, http, steering, viewer)
    await player.load()

    async def play(epoch):
        await player.play(epoch)
        return player.log()

    return play


async def dashjs_player(stack, browser, experiment, viewer, url):
    """The server is in another process, so the rungs that it delivered are read from its replies."""
    clients = experiment.scenario.clients[0].model_copy(update={"player": "dashjs"})
    site = PlayerSite(experiment.scenario, clients)
    await site.fetch_library()
    await site.serve(stack)
    page = await ViewerPage.open(browser, site, viewer.group)

    async def play(epoch):
        probe = ProbeLog(timeline_of(viewer.group.ladder, loops=False))

        def note_reply(reply):
            if rung := reply.headers.get(RUNG_HEADER.lower()):
                segment, size = re.search(r"(\d+)\.m4s", reply.url)[1], reply.headers["content-length"]
                probe.delivered(int(segment), int(rung), int(size), time.monotonic() - epoch)

        page.page.on("response", note_reply)
        await asyncio.sleep(epoch + viewer.joined_s - time.monotonic())
        await page.start(url)
        while probe.state != "ended" and time.monotonic() < epoch + 2 * FILM_S:
            await asyncio.sleep(0.5)
            for report in (await page.look()).reports:
                probe.add(report, time.monotonic() - epoch)
        received = [Received(*got) for got in probe.segments(NEVER_S)]
        return PlaybackLog("browser", received, probe.stalls(NEVER_S), probe.finished_s)

    return play


async def move(network, steps, epoch):
    for at_s, rate_bps in steps[1:]:
        await asyncio.sleep(epoch + at_s - time.monotonic())
        await asyncio.to_thread(network.share, rate_bps)


async def watch(network, experiment, steps, steered, seed):
    """Each viewer's figures, from its player's own log."""
    url = f"{ORIGIN}/stream/lab/{'steered' if steered else 'manifest'}.mpd"
    random, cell, viewers, plays = Random(seed), experiment.cell, [], []
    async with AsyncExitStack() as stack:
        browser = await launch(await stack.enter_async_context(async_playwright()), find_browser())
        for number, name in enumerate(PLAYERS):
            group = next((group for group in cell.groups if group.name == name), cell.groups[0])
            viewer = Viewer(name, group, Random(number), random.uniform(0, JOINING_S), steered)
            viewers.append(viewer)
            if name == "dash.js":
                plays.append(await dashjs_player(stack, browser, experiment, viewer, url))
            else:
                plays.append(await light_player(stack, experiment, name, viewer, url, PHONES[number]))
        network.share(steps[0][1])
        epoch = time.monotonic()
        moving = asyncio.create_task(move(network, steps, epoch))
        logs = await asyncio.gather(*(play(epoch) for play in plays))
        moving.cancel()
    return [
        Scorecard(cell, viewer, log.received).figures(log, 2.0 * FILM_S)[0]
        for viewer, log in zip(viewers, logs, strict=True)
    ]


def run(folder, bottleneck, seed, arm):
    group, access_point = ARMS[arm]
    clients = [{"name": "lab", "count": 0, "buffer": f"{BUFFER_S}s"} | group]
    scenario = folder / f"{bottleneck} {seed} {arm}.json"
    scenario.write_text(
        json.dumps({"media": media(folder), "access_point": access_point, "clients": clients})
    )
    experiment, steps = players_experiment(folder), rate_steps(bottleneck, seed)
    with lab(100e6) as network, network.serving(scenario), network.phones.entered():
        return asyncio.run(watch(network, experiment, steps, arm == "steered", seed))


def mean_of(viewers, field):
    return statistics.fmean(viewer[field] for viewer in viewers)


def print_means(results, seeds):
    print("| bottleneck | arm | QoE | of dash.js | worst viewer | kbit/s | stalls | stalled s |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for bottleneck, arm in product(BOTTLENECKS, ARMS):
        runs = [results[bottleneck, seed, arm] for seed in seeds]
        viewers = [viewer for one in runs for viewer in one]
        browsers = [viewer for viewer in viewers if viewer["name"] == "dash.js"]
        cells = (
            f"{mean_of(viewers, 'qoe'):.2f}",
            f"{mean_of(browsers, 'qoe'):.2f}",
            f"{statistics.fmean(min(viewer['qoe'] for viewer in one) for one in runs):.2f}",
            f"{mean_of(viewers, 'mean_bitrate_kbps'):,.0f}",
            f"{mean_of(viewers, 'stall_count'):.2f}",
            f"{mean_of(viewers, 'stall_seconds'):.2f}",
        )
        print("|", " | ".join((bottleneck, arm, *cells)), "|")


def print_gains(results, seeds):
    print("\n| bottleneck | gain in QoE | in each run | change in stalls |")
    print("|---|--:|--:|--:|")
    for bottleneck in BOTTLENECKS:
        pairs = [[results[bottleneck, seed, arm] for arm in ARMS] for seed in seeds]
        qoe, stalls = (
            [mean_of(steered, field) - mean_of(own, field) for own, steered in pairs]
            for field in ("qoe", "stall_count")
        )
        each = ", ".join(f"{gain:+.2f}" for gain in qoe)
        print("|", " | ".join((bottleneck, interval(qoe), each, interval(stalls))), "|")


def interval(differences):
    half = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    return f"{statistics.fmean(differences):+.2f} ± {half:.2f}"


def contest(folder, seeds):
    players_experiment(folder)  # Encodes the film.
    asyncio.run(Dashjs().script())  # Into the cache: the namespaces have no internet.
    results = {}
    with ProcessPoolExecutor(AT_ONCE) as processes:
        cases = [(bottleneck, seed, arm) for seed, bottleneck, arm in product(seeds, BOTTLENECKS, ARMS)]
        runs = {case: processes.submit(run, folder, *case) for case in cases}
        for case, done in runs.items():
            results[case] = viewers = done.result()
            scores = (f"{viewer['qoe']:.2f} ({viewer['stall_seconds']:.1f} s)" for viewer in viewers)
            print(*case, *scores, file=sys.stderr, flush=True)
    return results


def main(first_seed=200, count=4):
    seeds = range(first_seed, first_seed + count)
    with tempfile.TemporaryDirectory() as folder:
        results = contest(Path(folder), seeds)
    print_means(results, seeds)
    print_gains(results, seeds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
