"""Several policies over the same traces."""

from collections.abc import Mapping, Sequence

from abrlab.controller.plugins import POLICIES, exit_is_failure, load_plugin
from abrlab.controller.trace import Trace
from abrlab.progress import Progress, no_progress
from abrlab.testbed.replay.choices import Contender, Offline
from abrlab.testbed.replay.player import Replayer, Row
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.results.statistics import mean_interval
from abrlab.testbed.results.stored import Replayed

_BASELINES = ("rate", "buffer", "bola", "dynamic", "robust-mpc")


@exit_is_failure()
def replay_policies(
    policies: Mapping[str, Contender], traces: Sequence[Trace], setup: Setup, progress: Progress = no_progress
) -> list[Replayed]:
    """An outcome for each policy, in order. All are set up before any plays, so a refusal comes at once."""
    searchers = {}
    for label, policy in policies.items():
        if isinstance(policy, Offline):
            from abrlab.testbed.replay.offline import OfflinePlayer

            searchers[label] = OfflinePlayer(setup, policy.resolution_s)
    players = {
        label: Replayer(policy, setup)
        for label, policy in policies.items()
        if not isinstance(policy, Offline)
    }
    # `offline` starts from the best viewing that any baseline or rival had, so it never scores below one.
    guides = [Replayer(load_plugin(POLICIES, name), setup) for name in _BASELINES if searchers]
    rows: dict[str, list[Row]] = {label: [] for label in policies}
    for done, trace in enumerate(traces, 1):
        for label, player in players.items():
            rows[label].append(player.play(trace))
        for label, searcher in searchers.items():
            known = [*(guide.play(trace) for guide in guides), *(rows[rival][-1] for rival in players)]
            rows[label].append(searcher.play(trace, max(known, key=lambda row: row["qoe"])))
        progress(done, len(traces))
    outcomes = []
    for label in policies:
        qoe = mean_interval(row["qoe"] for row in rows[label])
        outcome = {"policy": label, "qoe": qoe.mean, "qoe_interval": qoe.interval and list(qoe.interval)}
        if label in searchers:
            outcome["resolution_seconds"] = searchers[label].widest_s
        outcomes.append(outcome | {"traces": rows[label]})
    return outcomes


def scores(outcome: Replayed) -> list[float]:
    return [row["qoe"] for row in outcome["traces"]]
