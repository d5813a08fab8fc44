"""200 viewers on `abrlab serve` for ten minutes, while the nginx behind it is killed and started again.

Each begins at another place in a film of an hour, which is larger than the cache, so fetching never stops.
`python benchmarks/origin.py 2` runs for two minutes.
"""

import asyncio
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import aiohttp
import psutil
from imageio_ffmpeg import get_ffmpeg_exe

from abrlab.cache import cache_entries
from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Player

VIEWERS = 200
RUNGS_KBPS = (80, 160, 320)
SEGMENT_S, BUFFER_S, FILM_S = 6, 30, 3600
CACHE_LIMIT = "100MB"
OUTAGES_S = {2: 1, 4: 10, 6: 20, 8: 40}
"""By the minute in which nginx is killed: how long it stays down."""


def make_film(folder):
    """Noise, since it fills a bitrate at a size that is quick to encode."""
    noise = "-f lavfi -i color=size=160x90:rate=5:duration=60,noise=alls=80:allf=t"
    rungs = " ".join(f"-map 0 -b:v:{rung} {kbps}k" for rung, kbps in enumerate(RUNGS_KBPS))
    for options in (
        f"{noise} {rungs} -preset ultrafast -g {5 * SEGMENT_S} -sc_threshold 0 minute.mp4",
        f"-stream_loop {FILM_S // 60 - 1} -i minute.mp4 -map 0 -c copy -seg_duration {SEGMENT_S} film.mpd",
    ):
        subprocess.run([get_ffmpeg_exe(), "-v", "error", *options.split()], cwd=folder, check=True)


class Nginx:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.site = f"127.0.0.1:{free.getsockname()[1]}"
        uses = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        settings = "".join(f"{use}_temp_path tmp; " for use in uses)
        settings += f"server {{ listen {self.site}; root .; }}"
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {settings} }}"
        )
        self._command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
        self.start()

    def start(self):
        self._process = subprocess.Popen(self._command)

    def kill(self):
        self._process.kill()
        self._process.wait()


async def watch(http, folder, number, players, counts):
    await asyncio.sleep(BUFFER_S * number / VIEWERS)
    async with http.get("/stream/crowd/steered.mpd") as manifest:
        home = re.search(r"/viewer/[^/]+/", await manifest.text())[0]
    player = Player(Timeline((SEGMENT_S,), loops=True), BUFFER_S, time.monotonic())
    players.append(player)
    film_segments = FILM_S // SEGMENT_S
    while True:
        await asyncio.sleep(player.next_request_s(time.monotonic()) - time.monotonic())
        segment = number * film_segments // VIEWERS + player.segment
        report = {"CMCD-Request": f"bl={round(1000 * player.buffer_s(time.monotonic()))}"}
        async with http.get(f"{home}steered/{segment}.m4s", headers=report) as response:
            body = await response.read()
        counts[response.status] += 1
        if response.ok:
            player.receive(time.monotonic())
            name = f"chunk-stream{response.headers['Abrlab-Rung']}-{segment % film_segments + 1:05}.m4s"
            counts["wrong"] += not body.endswith((folder / name).read_bytes()[-1000:])
        else:
            await asyncio.sleep(1)


async def measure(address, folder, server, nginx, minutes):
    players, counts = [], Counter()
    print("| minute | origin down, s | segments | 502s | viewers stalled | memory MB | cache MB |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    async with (
        aiohttp.ClientSession(address, connector=aiohttp.TCPConnector(limit=0)) as http,
        asyncio.TaskGroup() as group,
    ):
        viewers = [group.create_task(watch(http, folder, n, players, counts)) for n in range(VIEWERS)]
        for minute in range(1, minutes + 1):
            began_s, before, down_s = time.monotonic(), counts.copy(), OUTAGES_S.get(minute, 0)
            if down_s:
                nginx.kill()
                await asyncio.sleep(down_s)
                nginx.start()
            await asyncio.sleep(60 - down_s)
            stalls = (player.stalls_until(time.monotonic()) for player in players)
            stalled = sum(any(end_s > began_s for _, end_s in each) for each in stalls)
            memory = server.memory_full_info()
            print(
                f"| {minute} | {down_s or ''} | {counts[200] - before[200]:,} "
                f"| {counts[502] - before[502]:,} | {stalled} | {(memory.rss + memory.swap) / 1e6:.0f} "
                f"| {sum(entry.size_bytes for entry in cache_entries()) / 1e6:.0f} |",
                flush=True,
            )
        for viewer in viewers:
            viewer.cancel()
    others = counts.total() - counts[200] - counts[502] - counts["wrong"]
    print(f"\n{counts['wrong']} wrong bodies, {others} other statuses.", end=" ")
    print(f"The server took {sum(server.cpu_times()[:2]):.0f} CPU seconds.")


def main():
    if not shutil.which("nginx"):
        sys.exit("nginx is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        make_film(folder)
        nginx = Nginx(folder)
        crowd = {"name": "crowd", "policy": "bola", "rate": "20mbit", "buffer": f"{BUFFER_S}s"}
        scenario = {
            "duration": "2h",
            "media": {"origin": f"http://{nginx.site}/film.mpd"},
            "clients": [crowd],
        }
        (folder / "crowd.json").write_text(json.dumps(scenario))
        command = [sys.executable, "-m", "abrlab", "serve", folder / "crowd.json", "--port", "0"]
        os.environ.update(ABRLAB_CACHE=str(folder / "cache"), ABRLAB_CACHE_LIMIT=CACHE_LIMIT)
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                address = server.stdout.readline().split()[-1]
                asyncio.run(measure(address, folder, server, nginx, int(sys.argv[1]) if sys.argv[1:] else 10))
            finally:
                server.kill()
                nginx.kill()


if __name__ == "__main__":
    main()
