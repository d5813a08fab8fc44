"""One viewer on traces: Pensieve's benchmark and ABRBench."""

from statistics import fmean

from bench_command import baselines, bench, policy
from measuring import PLANNER, figure, measurement
from wording import relation, signed, table

from abrlab.testbed.replay.overlap import find_overlap
from abrlab.testbed.results.statistics import Estimate
from abrlab.testbed.traces.read import read_traces

TRAINED = ("--train", "own", "--rivals", "none")
WITH_RATES = ("qoe", "mean_bitrate_kbps", "stall_seconds")


def hsdpa(data, *options, measures=("qoe",)):
    return bench("pensieve", "--data", data, *options, measures=measures)["hsdpa"]


@measurement(needs_data=True, pinned=PLANNER)
def lin(data):
    untrained = hsdpa(data, "--policy", "planner", "--rivals", "all")
    return {"untrained": untrained, "trained": hsdpa(data, "--policy", "planner", *TRAINED)}


@measurement(needs_data=True, pinned=PLANNER)
def comyco(data):
    options = ("--policy", "planner", "--qoe", "comyco")
    return {"untrained": hsdpa(data, *options, "--rivals", "all"), "trained": hsdpa(data, *options, *TRAINED)}


@measurement(needs_data=True, pinned=PLANNER)
def abrbench(data):
    return bench("abrbench", "--data", data, "--policy", "planner", "--rivals", "all")


@measurement(needs_data=True, pinned=PLANNER)
def abrbench_trained(data):
    return bench("abrbench", "--data", data, "--policy", "planner", *TRAINED)


@measurement(needs_data=True)
def yardsticks(data):
    return hsdpa(data, "--policy", "offline", "--policy", "random", "--rivals", "all", measures=WITH_RATES)


@measurement(needs_data=True)
def overlap(data):
    tests = read_traces(data / "hsdpa/test")
    return find_overlap(read_traces(data / "hsdpa/train"), tests)._asdict() | {"tests": len(tests)}


def best_published(recorded):
    return max(recorded["published"].items(), key=lambda entry: entry[1])


def lead_over_published(recorded):
    planner = policy(recorded, "planner").score
    return Estimate(
        planner.mean - best_published(recorded)[1], recorded["margins"]["planner"], planner.samples
    )


def hsdpa_sentence(measured, digits):
    name, score = best_published(measured["untrained"])

    def half(how):
        lead, mean = lead_over_published(measured[how]), policy(measured[how], "planner").score.mean
        return f"{mean:{digits}} {how}, {relation(lead)} {{}} ({signed(f'{lead:+{digits}}')})"

    published = f"the best published, {name}'s {score:{digits}}"
    return f"{half('untrained').format(published)}; {half('trained').format('it')}"


def hsdpa_table(measured, digits):
    untrained = measured["untrained"]
    rival, (name, _) = baselines(untrained)[0], best_published(untrained)
    rows = []
    for how, recorded in measured.items():
        planner = policy(recorded, "planner")
        leads = (lead_over_published(recorded), planner.against(rival))
        verdicts = (f"{lead:+{digits}}, {relation(lead).split()[0]}" for lead in leads)
        rows.append([f"**`planner`**, {how}", planner.score.mean, *verdicts])
    rows += [[f"{other}, published", score, "", ""] for other, score in untrained["published"].items()]
    rows.append([f"{rival.name}, the best baseline", rival.score.mean, "", ""])
    rows = [[row[0], f"{row[1]:{digits}}", *row[2:]] for row in sorted(rows, key=lambda row: -row[1])]
    return table(["policy", "QoE", f"against {name}", "against the best baseline"], rows)


@figure
def lin_verdict():
    return hsdpa_sentence(lin(), ".3f")


@figure
def comyco_verdict():
    return hsdpa_sentence(comyco(), ".2f")


@figure
def lin_scores():
    return hsdpa_table(lin(), ".3f")


@figure
def comyco_scores():
    return hsdpa_table(comyco(), ".2f")


@figure
def abrbench_verdict():
    sets = abrbench().values()
    shares = [lead_over_published(one).mean / best_published(one)[1] for one in sets]
    words = [relation(policy(one, "planner").against(baselines(one)[0])) for one in sets]
    above, spread = sum(share > 0 for share in shares), signed(f"{min(shares):+.1%} to {max(shares):+.1%}")
    ahead, level, behind = map(words.count, ("ahead of", "level with", "behind"))
    return (
        f"untrained, above the best published score on {above} of {len(sets)} sets (from {spread}); "
        f"against each set's best baseline, ahead on {ahead}, level on {level} and behind on {behind}"
    )


@figure
def abrbench_scores():
    rows = []
    for (name, one), trained in zip(abrbench().items(), abrbench_trained().values(), strict=True):
        planner, fitted, rival = policy(one, "planner"), policy(trained, "planner"), baselines(one)[0]
        (by, score), lead, gain = best_published(one), planner.against(rival), fitted.against(planner)
        rows.append(
            [
                *(
                    name,
                    by,
                    rival.name,
                    f"{score:.1f}",
                    f"{rival.score.mean:.1f}",
                    f"{planner.score.mean:.1f}",
                ),
                f"{lead:+.1f}, {relation(lead).split()[0]}",
                f"{gain:+.1f}, {relation(gain).split()[0]}" * (fitted.samples != planner.samples),
            ]
        )
    header = ["set", "best published", "best baseline", "the published score", "the baseline's", "`planner`"]
    return table([*header, "against the baseline", "what training adds"], rows, names=3)


@figure
def baseline_scores():
    measured = yardsticks()
    entries = [policy(measured, "offline"), *baselines(measured), policy(measured, "random")]
    rows = [
        [
            entry.name,
            f"{entry.score.mean:.6f} ± {entry.score.margin:.3f}",
            f"{fmean(entry.samples['mean_bitrate_kbps']):.0f}",
            f"{fmean(entry.samples['stall_seconds']):.2f}",
        ]
        for entry in entries
    ]
    return table(["policy", "QoE lin", "kbit/s", "stall s"], rows)


@figure
def beside_their_authors():
    # What Pensieve's own code scores: its buffer policy, and its RobustMPC with the two faults mended.
    theirs = {"buffer": 0.639217, "robust-mpc": 0.8993, "bola": yardsticks()["published"]["BOLA"]}
    sources = {"buffer": "Pensieve's code", "robust-mpc": "Pensieve's script, its two faults mended"}
    ours = {entry.name: entry.score.mean for entry in baselines(yardsticks())}
    rows = [
        [f"`{name}`", sources.get(name, "the logs published with Pensieve-PPO"), score, f"{ours[name]:.6f}"]
        for name, score in (
            (name, round(score, 6 if name == "buffer" else 4)) for name, score in theirs.items()
        )
    ]
    return table(["policy", "reference", "its QoE lin", "ours"], rows, names=2)


@figure
def overlapping():
    return "{alike} of the {tests} test traces match a stretch of a training trace".format(**overlap())


@figure
def by_chance():
    return str(overlap()["by_chance"])
