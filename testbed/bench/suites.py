"""The one-viewer suites: their sets of traces, the published scores, and where the data comes from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from abrlab.testbed.bench.data import Part, Publication


@dataclass(frozen=True)
class TraceSet:
    """Played under Pensieve's rules. Paths are within the public data."""

    name: str
    family: str
    """Sets of one family share their tuned baselines."""
    traces: str
    training: str | None
    video: str
    published: Mapping[str, float]
    """Mean scores, by algorithm."""
    logs: str | None = None
    """The published score of each trace."""
    qoe: str = "lin"
    bitrates_bps: tuple[float, ...] | None = None
    vmaf: str | None = None
    summed: bool = False
    """Whether a trace scores the sum of its segments' QoE, in place of their mean."""


_HSDPA = TraceSet(
    "hsdpa",
    "hsdpa lin",
    "hsdpa/test",
    "hsdpa/train",
    "envivio",
    {"Pensieve-PPO": 0.98589, "Comyco": 0.98429, "Pensieve": 0.92496, "RobustMPC": 0.92451, "BOLA": 0.81768},
    "published/hsdpa-lin.csv",
)
_HSDPA_VMAF = replace(
    _HSDPA,
    family="hsdpa comyco",
    published={"Comyco": 49.909, "Pensieve": 48.913, "RobustMPC": 48.019, "BOLA": 43.554},
    logs="published/hsdpa-vmaf.csv",
    qoe="comyco",
    vmaf="envivio-vmaf",
)


def _abrbench(name: str, family: str, splits: int, buffer: float, best: float, by: str) -> TraceSet:
    folder = f"abrbench/trace/ABRBench-{family}/{name.replace(' ', '')}"
    trace_set = TraceSet(
        name,
        family,
        f"{folder}/test" if splits else folder,
        f"{folder}/train" if splits == 2 else None,
        "abrbench/video/envivio_3g",
        {by: best, "buffer": buffer},
        summed=True,
    )
    if family == "3G":
        return trace_set
    bitrates_bps = (1e6, 2.5e6, 5e6, 8e6, 16e6, 40e6)
    return replace(
        trace_set,
        video="abrbench/video/big_buck_bunny",
        bitrates_bps=bitrates_bps,
        qoe="lin,stall_penalty=40",
    )


# From Luo et al., arXiv 2509.10486: the score of its buffer policy, and the best of its eight algorithms.
_ABRBENCH = (
    _abrbench("FCC-18", "3G", 2, 131.54, 145.18, "SABR"),
    _abrbench("Oboe", "3G", 1, 82.74, 99.68, "SABR"),
    _abrbench("Puffer-21", "3G", 2, -6.05, 42.48, "QUETRA"),
    _abrbench("Puffer-22", "3G", 2, 13.28, 40.05, "SABR"),
    _abrbench("HSR", "3G", 0, 138.86, 142.20, "SABR"),
    _abrbench("Lumos4G", "4G+", 2, 1255.91, 1309.65, "SABR"),
    _abrbench("Lumos5G", "4G+", 2, 1726.66, 1835.42, "Comyco"),
    _abrbench("Solis Wi-Fi", "4G+", 2, 429.34, 589.64, "RobustMPC"),
    _abrbench("Ghent", "4G+", 0, 834.30, 1075.17, "RobustMPC"),
    _abrbench("Lab", "4G+", 0, 1429.22, 1595.09, "Comyco"),
)

SUITES: dict[str, dict[str, tuple[TraceSet, ...]]] = {
    "pensieve": {"lin": (_HSDPA,), "comyco": (_HSDPA_VMAF,)},
    "abrbench": {"lin": _ABRBENCH},
}
"""By suite, then by QoE model."""


# Where the data is published. `Part.digest` gives a part's hash.


def _prefixes(codes: dict[str, str]) -> dict[str, str]:
    return {algorithm: f"log_sim_{code}_" for algorithm, code in codes.items()}


_LOGGED_BY_BOTH = _prefixes({"Comyco": "cmc", "Pensieve": "rl", "RobustMPC": "mpc", "BOLA": "bola"})

PENSIEVE_PPO = Publication(
    "https://github.com/yindaheng98/Pensieve-PPO",
    "e719cbdc54cb0a41c6b05daebc13f9c0ef3bebf6",
    "Pensieve's benchmark (Mao et al., SIGCOMM 2017): 3G traces by Riiser et al. (MMSys 2013), broadband "
    "traces by the FCC, a video's segment sizes, and the logs of Huang's Pensieve-PPO.",
    (
        Part("hsdpa/test", "src/test", "04a3d934cd9c4c03b433860a515384bb18140f5e748c8c7b9f9047f59c31b315"),
        Part("hsdpa/train", "src/train", "ad275447acc5659a8be8538b6678e43ca3bf3246af56bbfcbbd184ca99c382e7"),
        Part("envivio", "src/envivio", "10533264dcfbfba1a9641e3206f37fec1943a8c05b391099ae55fc8b07826c8a"),
        Part(
            "published/hsdpa-lin.csv",
            "src/baselines",
            "f71c60c5e3e80daa3f015c755d517d5d4e8fb410f961132ab347adc945dc3b0b",
            log_prefixes=_prefixes({"Pensieve-PPO": "ppo"}) | _LOGGED_BY_BOTH,
        ),
    ),
)

COMYCO = Publication(
    "https://github.com/thu-media/Comyco",
    "fc34f062667c07fa2f1baf35b97734bdfac51975",
    "The VMAF of Pensieve's video, and the logs of Comyco (Huang et al., ACM MM 2019).",
    (
        Part(
            "envivio-vmaf",
            "src/envivo/vmaf",
            "e18071f8fdd361207e6d4165e0231098fd6f7fddeecb9f250984c68b9e260c92",
            renamed={f"video{6 - rung}": f"vmaf_{rung}" for rung in range(6)},
        ),
        Part(
            "published/hsdpa-vmaf.csv",
            "src/test_results",
            "a012ab7fc6da4cc4604765a455b91d2f37309249eeab260f55eb07ab3b49efa2",
            log_prefixes=_LOGGED_BY_BOTH,
        ),
    ),
)

_ABRBENCH_SHA256 = {
    "trace/ABRBench-3G/FCC-18/test": "679b8bce38c14db2c070897912a1525e9737721d195071cd49228ca5fff626db",
    "trace/ABRBench-3G/FCC-18/train": "8a5f192eb9441fddfe6bf0303015cff65fa2f00bbf6999242507a21f83fb33a1",
    "trace/ABRBench-3G/HSR": "8cf5e189ee3f9db16771a0bbac0806c534f124ff4c0eef8fe3fc6610f3dcc43c",
    "trace/ABRBench-3G/Oboe/test": "6c3271793e3ec9293260a8b0cbddba61a460bdd1e8a9f42f646d95b5203b015d",
    "trace/ABRBench-3G/Puffer-21/test": "297e9f61a0a8362ede963d8caca67887d507743c2aa9bbaf16d00d9ecc55ef81",
    "trace/ABRBench-3G/Puffer-21/train": "58fee0df77c9e11961d36976e5b4a8cf8e5e00864c87e2c9bae8501879766cca",
    "trace/ABRBench-3G/Puffer-22/test": "d4f1cdabb31c890f918ecc4afea720384fb3083ec581003470c394e5ade54d18",
    "trace/ABRBench-3G/Puffer-22/train": "9fa22dea88c975b2f4593964b334028aec7973e28a7022db7015f538c5df1b94",
    "trace/ABRBench-4G+/Ghent": "f557a11e324967fc8259aa7f459f7816d25c45419021e79818251993cba3cb93",
    "trace/ABRBench-4G+/Lab": "c4982e370acd4e852aa0b7a724971a1a7da60685cba36071dcd801c9d4848e1c",
    "trace/ABRBench-4G+/Lumos4G/test": "bccce7f2f617ba846d1aee417bc5a1fdd940a6be91d98616a9f641da2bec0f67",
    "trace/ABRBench-4G+/Lumos4G/train": "96f84cbfc8ae87f9546271b1cbe412b6218732761c2350836a0049b62787f66c",
    "trace/ABRBench-4G+/Lumos5G/test": "a2454a4cdc62cba195e36640cb31ed2e231a5f7dadd85811e1d0eb91c2fb22c3",
    "trace/ABRBench-4G+/Lumos5G/train": "52759ff91e17569c91329bb128ef6b68e6e0c96456effe9c83ed08373bd7a435",
    "trace/ABRBench-4G+/SolisWi-Fi/test": "28515ffce648ac5db2af857cb3ccd73dae5070d497c295c47a5702d7234f1032",
    "trace/ABRBench-4G+/SolisWi-Fi/train": "96241bd4aae0b42df843d299ae1fb3af0fae26f6caf18ceef5254acf83a19638",
    "video/big_buck_bunny": "2b1bb4056165ddca4445f86d85362101043b6d356c6059571cf9216973108fd7",
    "video/envivio_3g": "10533264dcfbfba1a9641e3206f37fec1943a8c05b391099ae55fc8b07826c8a",
}

NETTRACE = Publication(
    "https://github.com/Systems-Intelligent-Lab/nettrace",
    "a9eb0eeee30f501d93094eac235e3d72ffc6ca10",
    "ABRBench (Luo et al., arXiv 2509.10486): ten sets of traces, each with authors of its own, "
    "and two videos' segment sizes.",
    tuple(
        Part(f"abrbench/{path}", f"nettrace/datasets/{path}", sha256)
        for path, sha256 in _ABRBENCH_SHA256.items()
    ),
)

SOURCES = (PENSIEVE_PPO, COMYCO, NETTRACE)
