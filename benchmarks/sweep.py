"""A sweep of 5 policies × 3 schedulers × 10 seeds: its speed-up, resuming, Dask, and its memory.

Needs no data. Run it on an idle machine: python benchmarks/sweep.py
With the argument `overhead`, it measures only what the job runner adds to many short runs.
"""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import abrlab
from abrlab.testbed.experiments.jobs import JobRunner
from abrlab.testbed.experiments.runs import RunJobs

CELL = """
duration = "80s"
[access_point]
channels = 1
[[clients]]
count = 12
rate = "20mbit"
netem = "delay 20ms"
profile = "walking"
"""
GRID = (
    "--vary", "clients.policy=rate,buffer,bola,dynamic,robust-mpc",
    "--vary", "access_point.scheduler=round-robin,shortest-queue,proportional-fair",
    "--seeds", 10,
)  # fmt: skip
SHORT_RUNS = ("--set", "duration=2s", "--set", "clients.policy=bola", "--workers", 2)
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
KILL_AFTER_RUNS = 50


@contextmanager
def started(folder, *arguments):
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished_runs(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("runs/*/run.json")}


def sweep(out, *options, watch=lambda process: None):
    """Its seconds. `watch` is called ten times a second."""
    began_s = time.perf_counter()
    with started(out.parent, "abrlab", "sweep", "cell.toml", "--out", out, *options) as process:
        while process.poll() is None:
            watch(process)
            time.sleep(0.1)
    if process.returncode > 0:
        sys.exit(f"the sweep into {out.name} failed with status {process.returncode}")
    return time.perf_counter() - began_s


def killed_and_resumed(out):
    def kill_midway(process):
        if len(finished_runs(out)) >= KILL_AFTER_RUNS:
            process.kill()

    seconds = sweep(out, *GRID, "--workers", 2, watch=kill_midway)
    before = finished_runs(out)
    seconds += sweep(out, *GRID, "--workers", 2)
    redone = before.items() - finished_runs(out).items()
    return f"2 workers, killed after {len(before)} runs; {len(redone)} redone", seconds


def on_dask(out):
    card = out.with_name("scheduler.json")
    common = ("--scheduler-file", card, *LOOPBACK)
    with ExitStack() as stack:
        stack.enter_context(started(out.parent, "dask", "scheduler", "--port", 0, *common))
        worker = ("dask", "worker", "--no-nanny", "--nthreads", 1, "--local-directory", out.parent, *common)
        victim, *_ = [stack.enter_context(started(out.parent, *worker)) for _ in range(3)]
        for _ in range(600):
            if card.exists() and card.read_text().endswith("\n}"):
                break
            time.sleep(0.1)

        def kill_midway(_):
            if victim.poll() is None and len(finished_runs(out)) >= KILL_AFTER_RUNS:
                victim.kill()

        seconds = sweep(out, *GRID, "--cluster", json.loads(card.read_text())["address"], watch=kill_midway)
    return "Dask, 3 workers, one killed midway", seconds


def peak_megabytes(out, runs):
    """Of the sweep's own process, and of its largest worker."""
    peaks = [0.0, 0.0]

    def measure(process):
        with suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            for which, members in enumerate(([parent], parent.children())):
                peaks[which] = max([peaks[which], *(member.memory_info().rss / 1e6 for member in members)])

    sweep(out, *SHORT_RUNS, "--seeds", runs, watch=measure)
    return peaks


def overhead(folder, viewers, duration, batches=10, batch_size=20):
    """CPU seconds of a search's runs in this process, and through the job runner with all that it adds.

    Every run has parameters of its own, so each is checked and fingerprinted. Workers are warm.
    """

    def batch(number):
        settings = {"clients.count": viewers, "duration": duration, "media.sizes": "movie.json"}
        policies = ({"name": "bola", "gamma_p": 2 + number + n / batch_size} for n in range(batch_size))
        return [
            abrlab.load_scenario(folder / "cell.toml", settings | {"clients.policy": p}) for p in policies
        ]

    def cpu_s():
        workers = psutil.Process().children()
        return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)

    maker, plain_s, runner_s = RunJobs(summary_only=True), [], []
    with JobRunner(folder / f"overhead-{viewers}-{duration}", 2) as runner:
        for number in range(1 + batches):
            scenarios = batch(number)
            began_s = cpu_s()
            plain = [abrlab.run(scenario).summary["qoe"] for scenario in scenarios]
            plain_s.append(cpu_s() - began_s)
            outcomes = runner.run([maker.job(scenario) for scenario in scenarios])
            assert [outcome.summary()["qoe"] for outcome in outcomes] == plain
            runner_s.append(cpu_s() - began_s - plain_s[-1])
    return [sum(seconds[1:]) / (batches * batch_size) for seconds in (plain_s, runner_s)]


def print_overhead(folder):
    kbps = [300, 750, 1200, 1850, 2850, 4300]
    sizes_bits = [[2000 * rate for rate in kbps]] * 60
    movie = {"segment_duration_ms": 2000, "bitrates_kbps": kbps, "segment_sizes_bits": sizes_bits}
    (folder / "movie.json").write_text(json.dumps(movie))
    print("| a run of | CPU ms, by itself | through the job runner | overhead |\n|---|--:|--:|--:|")
    for viewers, duration in ((2, "20s"), (4, "60s"), (12, "80s")):
        plain_s, runner_s = overhead(folder, viewers, duration)
        figures = f"{1000 * plain_s:.1f} | {1000 * runner_s:.1f} | {runner_s / plain_s - 1:+.0%}"
        print(f"| {viewers} viewers for {duration} | {figures} |", flush=True)


def tables(out):
    return [(out / name).read_bytes() for name in ("runs.csv", "viewers.csv")]


def main():
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "cell.toml").write_text(CELL)
        if sys.argv[1:] == ["overhead"]:
            print_overhead(folder)
            return
        sweep(folder / "warm", *GRID[:2], "--set", "duration=10s")  # Encodes the video, and compiles.
        ways = {
            "one": ("1 worker", sweep(folder / "one", *GRID, "--workers", 1)),
            "two": ("2 workers", sweep(folder / "two", *GRID, "--workers", 2)),
            "resumed": killed_and_resumed(folder / "resumed"),
            "dask": on_dask(folder / "dask"),
        }
        print("| 150 runs of 12 viewers for 80 s | seconds | speed-up | same tables |\n|---|--:|--:|---|")
        for name, (words, seconds) in ways.items():
            same = "yes" if tables(folder / name) == tables(folder / "one") else "NO"
            print(f"| {words} | {seconds:.1f} | {ways['one'][1] / seconds:.2f} | {same} |")
        print("\n| runs of 12 viewers | peak MB, the sweep | peak MB, a worker |\n|--:|--:|--:|")
        for runs in (150, 1500):
            own, worker = peak_megabytes(folder / f"memory-{runs}", runs)
            print(f"| {runs:,} | {own:.0f} | {worker:.0f} |")


if __name__ == "__main__":
    main()
