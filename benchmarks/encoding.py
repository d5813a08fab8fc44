"""The generated video from a cold cache: how long it takes, and how near it comes to its bitrates.

With `--vmaf` it is scored too, which takes seven times the work.
"""

import os
import sys
import time
from statistics import fmean
from tempfile import TemporaryDirectory
from timeit import repeat

from abrlab.media.encode import encoded_content
from abrlab.media.ladder import EncodeSettings


def main() -> None:
    settings = EncodeSettings(vmaf="--vmaf" in sys.argv)
    started_s = time.perf_counter()
    ladder = encoded_content(None, settings).ladder
    wall_s, times = time.perf_counter() - started_s, os.times()
    cached_s = min(repeat(lambda: encoded_content(None, settings), number=1, repeat=20))
    print("| encode, wall | encode, CPU | opening it from the cache |\n|---|---|---|")
    cpu_s = times.children_user + times.children_system
    print(f"| {wall_s:.1f} s | {cpu_s:.1f} s | {1000 * cached_s:.1f} ms |\n")
    print("| rung | height | target, kbit/s | measured, kbit/s | VMAF |\n|---|---|---|---|---|")
    for rung, height in enumerate(ladder.heights or ()):
        target_kbps = ladder.bitrates_bps[rung] / 1000
        measured_kbps = 8 * ladder.mean_sizes_bytes[rung] / ladder.segment_duration_s / 1000
        score = f"{fmean(row[rung] for row in ladder.vmaf):.1f}" if ladder.vmaf else "-"
        print(f"| {rung} | {height} | {target_kbps:.0f} | {measured_kbps:.0f} | {score} |")


if __name__ == "__main__":
    with TemporaryDirectory() as cache:
        os.environ["ABRLAB_CACHE"] = cache
        main()
