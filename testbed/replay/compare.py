"""Several policies over the same traces."""

import zlib
from collections.abc import Mapping, Sequence

from abrlab.controller.plugin_files import seed_global_generators
from abrlab.controller.plugins import POLICIES, exit_is_failure, load_plugin
from abrlab.controller.trace import Trace
from abrlab.progress import Progress, no_progress
from abrlab.testbed.replay.choices import Contender, Offline
from abrlab.testbed.replay.player import Replayer, Row
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.results.statistics import mean_interval
from abrlab.testbed.results.stored import Replayed

_BASELINES = ("rate", "buffer", "bola", "dynamic", "robust-mpc")


def replay_policies(
    policies: Mapping[str, Contender], traces: Sequence[Trace], setup: Setup, progress: Progress = no_progress
) -> list[Replayed]:
    """Each policy's result on all the traces, in order."""
    player, played = TracePlayer(policies, setup), []
    for trace in traces:
        played.append(player.play(trace))
        progress(len(played), len(traces))
    results = []
    for label in policies:
        qoe = mean_interval(rows[label]["qoe"] for rows in played)
        result = {"policy": label, "qoe": qoe.mean, "qoe_interval": qoe.interval and list(qoe.interval)}
        if label in player.offline:
            result["resolution_seconds"] = player.offline[label].widest_s
        results.append(result | {"traces": [rows[label] for rows in played]})
    return results


class TracePlayer:
    """Plays one trace at a time under each policy. All are set up first, so that bad input shows at once."""

    @exit_is_failure()
    def __init__(self, policies: Mapping[str, Contender], setup: Setup) -> None:
        self._seed = setup.seed
        self.offline = {}
        self._online: dict[str, Replayer] = {}
        self._users_own: set[str] = set()
        for label, policy in policies.items():
            if isinstance(policy, Offline):
                from abrlab.testbed.replay.offline import OfflinePlayer

                self.offline[label] = OfflinePlayer(setup, policy.resolution_s)
            else:
                if policy.sources:
                    self._users_own.add(label)
                    seed_global_generators(setup.seed)
                self._online[label] = Replayer(policy, setup)
        # `offline` starts from the best viewing that any other policy had, so it never scores below one.
        self._baselines = [
            Replayer(load_plugin(POLICIES, name), setup) for name in _BASELINES if self.offline
        ]

    @exit_is_failure()
    def play(self, trace: Trace) -> dict[str, Row]:
        """Each policy's row. A policy's random numbers depend only on the seed and the trace's name."""
        rows = {}
        for label, player in self._online.items():
            if label in self._users_own:
                seed_global_generators(self._seed << 32 | zlib.crc32(trace.name.encode(errors="replace")))
            rows[label] = player.play(trace)
        known = [*(baseline.play(trace) for baseline in self._baselines), *rows.values()]
        for label, offline in self.offline.items():
            rows[label] = offline.play(trace, max(known, key=lambda row: row["qoe"]))
        return rows


def scores(result: Replayed) -> list[float]:
    return [row["qoe"] for row in result["traces"]]
