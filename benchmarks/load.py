"""Many emulated clients on `live`, beside a bare aiohttp server with bare clients. About nine minutes.

Every client fetches a segment of 100 kB a second. `python benchmarks/load.py 500 2000` names other counts.
"""

import asyncio
import json
import multiprocessing
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import aiohttp
import psutil
from aiohttp import web

from abrlab.server.http.app import allow_sockets

SECONDS = 60
SEGMENT_BYTES = 100_000
CONTROLLERS = (("planner", "priced-index"), ("threshold", "priced-index"), ("fixed", "round-robin"))


def scenario(clients, policy, scheduler):
    """The channels carry a quarter more than the top rung needs, so viewers queue for them."""
    group = {
        "name": "load",
        "count": clients,
        "policy": {"name": "fixed", "rung": 2} if policy == "fixed" else policy,
        "buffer": "4s",
        "rate": "22mbit",
        "netem": "delay 10ms 2ms loss gemodel 2% 20%",
    }
    return {
        "duration": f"{SECONDS}s",
        "media": {"sizes": "movie.json"},
        "access_point": {"scheduler": scheduler, "channels": max(clients // 20, 1)},
        "clients": [group],
    }


def usage(processes, started):
    """CPU seconds from when `started()` holds until the first process ends, and the peak memory in MB."""
    first, last, peak_bytes = {}, {}, 0
    while not started():
        time.sleep(0.05)
    with suppress(psutil.NoSuchProcess):
        processes = processes()
        while processes[0].status() != psutil.STATUS_ZOMBIE:
            peak_bytes = max(peak_bytes, sum(process.memory_info().rss for process in processes))
            last = {process: sum(process.cpu_times()[:2]) for process in processes}
            first = first or last
            time.sleep(0.1)
    return sum(last.values()) - sum(first.values()), peak_bytes / 1e6


def run_abrlab(folder, clients, policy, scheduler):
    out = folder / f"{clients}-{policy}"
    (folder / "load.json").write_text(json.dumps(scenario(clients, policy, scheduler)))
    command = [sys.executable, "-m", "abrlab", "run", folder / "load.json", "--out", out]
    run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def started():
        prices = out / "prices.csv"
        return run.poll() is not None or (prices.exists() and prices.read_text().count("\n") > 1)

    cpu_s, memory_mb = usage(lambda: [run, *run.children()], started)
    if run.wait():
        sys.exit(f"abrlab run failed with {clients} clients under {policy} and {scheduler}")
    return json.loads((out / "summary.json").read_text()), cpu_s, memory_mb


def bare_server(listener):
    body = bytes(SEGMENT_BYTES)

    async def segment(request):
        return web.Response(body=body)

    app = web.Application()
    app.router.add_get("/{number}.m4s", segment)
    web.run_app(app, sock=listener, backlog=4096, access_log=None, print=None)


def bare_clients(port, clients, started):
    async def fetch(http, first_s):
        for number in range(SECONDS):
            await asyncio.sleep(first_s + number - time.monotonic())
            async with http.get(f"http://127.0.0.1:{port}/{number}.m4s") as response:
                await response.read()

    async def fetch_all():
        sessions = [aiohttp.ClientSession() for _ in range(clients)]
        started.set()
        await asyncio.gather(
            *(fetch(http, time.monotonic() + n / clients) for n, http in enumerate(sessions))
        )
        await asyncio.gather(*(http.close() for http in sessions))

    asyncio.run(fetch_all())


def run_bare(clients):
    context = multiprocessing.get_context("spawn")
    started = context.Event()
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
        server = context.Process(target=bare_server, args=(listener,))
        fetching = context.Process(target=bare_clients, args=(listener.getsockname()[1], clients, started))
        server.start()
        time.sleep(1.5)
        fetching.start()
        measured = usage(lambda: [psutil.Process(p.pid) for p in (fetching, server)], started.is_set)
        server.terminate()
        server.join()
    return measured


def main():
    counts = [int(count) for count in sys.argv[1:]] or [500, 1000]
    allow_sockets(max(counts))
    print("| clients | controller | kB/s each | late p99 | failed | memory | CPU per segment | times bare |")
    print("|---:|---|---:|---:|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as name:
        folder, kbps = Path(name), [600, 700, 8 * SEGMENT_BYTES // 1000]
        sizes = {"bitrates_kbps": kbps, "segment_sizes_bits": [[1000 * rate for rate in kbps]] * 60}
        (folder / "movie.json").write_text(json.dumps({"segment_duration_ms": 1000} | sizes))
        for clients in counts:
            cpu_s, memory_mb = run_bare(clients)
            bare_s = cpu_s / (clients * SECONDS)
            print(f"| {clients} | bare aiohttp | 100 | | | {memory_mb:.0f} MB | {1e3 * bare_s:.2f} ms | 1 |")
            for policy, scheduler in CONTROLLERS:
                summary, cpu_s, memory_mb = run_abrlab(folder, clients, policy, scheduler)
                each_s = cpu_s / sum(client["segments_fetched"] for client in summary["clients"])
                each_kb = sum(client["bytes"] for client in summary["clients"]) / clients / SECONDS / 1000
                print(
                    f"| {clients} | `{policy}`, `{scheduler}` | {each_kb:.0f} | {summary['late_p99_ms']} ms "
                    f"| {summary['failed_requests']} | {memory_mb:.0f} MB | {1e3 * each_s:.2f} ms "
                    f"| {each_s / bare_s:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
