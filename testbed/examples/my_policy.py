from dataclasses import dataclass

from abrlab import Observation, Policy


@dataclass
class MyPolicy(Policy):
    """Picks the highest bitrate within the last download's throughput, scaled down if the buffer is low."""

    safe_buffer_s: float = 4.0

    def choose(self, seen: Observation) -> int:
        throughput_bps = seen.history[-1].throughput_bps if seen.history else 0.0
        share = min(seen.buffer_s / self.safe_buffer_s, 1.0)
        return seen.ladder.highest_rung_within(share * throughput_bps)
