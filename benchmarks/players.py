"""Real players beside the emulated one, how well their runs repeat, and the memory of `abrlab serve`.

`python benchmarks/players.py agreement`, `repeats` or `memory` runs one part. All three take six minutes.
The first two need Chromium, and an idle machine.
"""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import aiohttp
import psutil

from abrlab.errors import AbrlabError
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.load import scenario_from_dict

SECONDS = 35
SEGMENT_S = 1.0
REAL_PLAYERS = {"dashjs": "dash.js", "shaka": "Shaka"}
BITRATE_AIM, REPEAT_AIM = 0.10, 0.05
TRACES = {
    "outage.txt": "0 2\n8 2\n20 0.2\n60 2\n",
    "steps.txt": "0 3\n8 3\n16 1\n24 2\n60 0.6\n",
}
# No link here is random, so that all players meet the same one.
LINKS = {
    "`rate`, 1.5 Mbit/s": {"policy": "rate", "rate": "1.5mbit"},
    "`fixed` at 750 kbit/s, 600 kbit/s": {"policy": {"name": "fixed", "rung": 1}, "rate": "600kbit"},
    "`bola`, 2 Mbit/s with 12 s at 0.2": {"policy": "bola", "trace": "outage.txt"},
    "`threshold`, 1 Mbit/s": {"policy": "threshold", "rate": "1mbit"},
    "`robust-mpc`, steps of 3, 1, 2 and 0.6 Mbit/s": {"policy": "robust-mpc", "trace": "steps.txt"},
    "`rate`, 4 Mbit/s, 200 ms round trip": {"policy": "rate", "rate": "4mbit", "netem": "delay 100ms"},
}
WAVES, WAVE_VIEWERS = 20, 500
SHOWN_WAVES = (1, 10, 20)


def play(folder, groups, seconds=SECONDS):
    """The viewers' figures, in the order of their groups."""
    for name, text in TRACES.items():
        (folder / name).write_text(text)
    shared = {"buffer": "8s", "netem": "delay 20ms", "audio": True}
    clients = [{"name": f"viewer {number}"} | shared | group for number, group in enumerate(groups)]
    summary = run_scenario(
        scenario_from_dict({"duration": f"{seconds}s", "clients": clients}, folder), "live"
    ).summary
    for warning in summary["warnings"]:
        if "buffers long" not in warning:
            print(warning, file=sys.stderr)
    return summary["clients"]


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def agreement(folder):
    """Each real player runs beside an emulated one that has its timeouts."""
    row("policy and link", "player", "kbit/s, emulated", "real", "apart", "stalled s, emulated", "real",
        "server's estimate", "start-up s, emulated", "real", "within the aim")  # fmt: skip
    print("|---|---" + "|--:" * 8 + "|---|")
    for case, link in LINKS.items():
        viewers = play(
            folder, [link | {key: name} for name in REAL_PLAYERS for key in ("timeouts", "player")]
        )
        for title, emulated, real in zip(REAL_PLAYERS.values(), viewers[::2], viewers[1::2], strict=True):
            apart = real["mean_bitrate_kbps"] / emulated["mean_bitrate_kbps"] - 1
            stalls_s = emulated["stall_seconds"], real["stall_seconds"]
            is_met = abs(apart) <= BITRATE_AIM and abs(stalls_s[0] - stalls_s[1]) <= SEGMENT_S
            times_s = (
                *stalls_s,
                real["server_stall_seconds"],
                emulated["startup_seconds"],
                real["startup_seconds"],
            )
            rates = (f"{viewer['mean_bitrate_kbps']:,.0f}" for viewer in (emulated, real))
            row(
                case,
                title,
                *rates,
                f"{apart:+.1%}",
                *(f"{s:.2f}" for s in times_s),
                "yes" if is_met else "no",
            )


def repeats(folder):
    """Each player's own ABR, twice on one trace. It joins later in the second run."""
    link = {"steered": False, "trace": "steps.txt", "trace_offset": "join"}
    first, second = (
        play(
            folder,
            [link | {"player": name, "start": f"{start_s}s"} for name in REAL_PLAYERS],
            SECONDS + start_s,
        )
        for start_s in (0, 3)
    )
    print()
    row("player", "kbit/s, first run", "second", "apart", "stalled s, first run", "second", "within the aim")
    print("|---" + "|--:" * 5 + "|---|")
    for title, *runs in zip(REAL_PLAYERS.values(), first, second, strict=True):
        apart = runs[1]["mean_bitrate_kbps"] / runs[0]["mean_bitrate_kbps"] - 1
        rates = (f"{run['mean_bitrate_kbps']:,.0f}" for run in runs)
        stalls = (f"{run['stall_seconds']:.2f}" for run in runs)
        row(title, *rates, f"{apart:+.1%}", *stalls, "yes" if abs(apart) <= REPEAT_AIM else "no")


async def come_and_go(http):
    async with http.get("/stream/crowd/steered.mpd") as manifest:
        home = re.search(r"/viewer/[^/]+/", await manifest.text())[0]
    for method, path in (("GET", "steered/0.m4s"), ("POST", "leave")):
        async with http.request(method, home + path) as response:
            await response.read()


async def waves(address, server):
    print("\n| viewers so far | resident MB |\n|--:|--:|")
    for wave in range(1, WAVES + 1):
        async with aiohttp.ClientSession(address, raise_for_status=True) as http:
            await asyncio.gather(*(come_and_go(http) for _ in range(WAVE_VIEWERS)))
        if wave in SHOWN_WAVES:
            print(f"| {wave * WAVE_VIEWERS:,} | {server.memory_info().rss / 1e6:.1f} |", flush=True)


def memory(folder):
    crowd = {"name": "crowd", "policy": "bola", "rate": "100mbit", "netem": "loss 1%"}
    (folder / "crowd.json").write_text(json.dumps({"clients": [crowd]}))
    command = [sys.executable, "-m", "abrlab", "serve", folder / "crowd.json", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            asyncio.run(waves(server.stdout.readline().split()[-1], psutil.Process(server.pid)))
        finally:
            server.kill()


def main():
    parts = {"agreement": agreement, "repeats": repeats, "memory": memory}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            try:
                parts[name](Path(folder))
            except AbrlabError as error:
                sys.exit(str(error))


if __name__ == "__main__":
    main()
