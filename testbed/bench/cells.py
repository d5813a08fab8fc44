"""Cells drawn at random. An ordinary cell is drawn first, and each other kind then changes it in one way.

Tune on seeds 100 to 999, and measure on 1000 and up. A seed's cells must never change, so add a new kind of
cell as a new entry in `KINDS`, and never as a new draw within an existing kind.
"""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from random import Random
from typing import Any

from abrlab.storage import write_whole
from abrlab.testbed.scenario.load import read_toml, toml_pairs, with_overrides
from abrlab.units import parse_duration, parse_rate

TRAINING_SEEDS = range(100, 1000)
_LADDERS_KBPS = (
    (300, 750, 1200, 2400),
    (300, 750, 1200, 1850, 2850, 4300),
    (235, 560, 1050, 1750, 3000, 4300, 5800),
    (1000, 2500, 5000, 8000, 16000),
)
_VIDEOS = [(ladder, segment_s) for ladder in _LADDERS_KBPS for segment_s in (1, 2, 4)]
_VIDEO_S = 120
_GOODPUT_SHARES = {"clean": 1.0, "bursty": 0.91, "interference": 0.87, "walking": 0.66, "tunnels": 0.83}
"""The mean goodput under each profile, as a share of the link's rate."""
_WIFI_KBPS = {"n": 45_000, "ac": 48_000, "ax": 65_000}
"""The approximate capacity of a cell at the drawn distances, with no neighbours."""
_FAR_WIFI_SHARE = 0.5
_AUDIO_KBPS = 128
_MOST_LOWEST_LOAD = 0.7
"""A realistic cell over this is drawn again, because no controller could avoid stalls in it."""

Table = dict[str, Any]


@dataclass(frozen=True)
class BenchCell:
    """A scenario's data, to which a policy and a scheduler are still to be added."""

    name: str
    data: dict[str, Any]
    folder: Path
    """Where its paths start."""
    traits: dict[str, Any] = field(default_factory=dict)
    """What was drawn, by which results can be grouped."""

    @property
    def qoe_model(self) -> str:
        return str(self.data.get("qoe", {}).get("model", "lin"))

    def changed(self, overrides: Mapping[str, Any]) -> "BenchCell":
        """The same cell with keys set as by `--set`."""
        return replace(self, data=with_overrides(self.data, overrides))


def read_cell(path: Path, folder: Path | None = None) -> BenchCell:
    """Any scenario file as a cell. Its paths start at `folder`, or else beside it."""
    return BenchCell(path.stem, read_toml(path), folder or path.parent)


def draw_cells(seed: int, count: int, folder: Path, kind: str = "ordinary") -> list[BenchCell]:
    """A seed's first `count` cells, also written to `folder` with their videos, as cell000.toml and on."""
    folder.mkdir(parents=True, exist_ok=True)
    draw, cells = Random(seed if kind == "ordinary" else f"{seed}/{kind}"), []
    for number in range(count):
        while True:
            draft = ordinary(draw, folder)
            KINDS[kind](draft, draw)
            if kind != "realistic" or _lowest_load(draft) <= _MOST_LOWEST_LOAD:
                break
        path = folder / f"cell{number:03}.toml"
        head = [*toml_pairs(draft.top), "", "[access_point]", *toml_pairs(draft.access_point)]
        path.write_text(_cell_text(draft.traits, head, draft.groups), encoding="utf-8")
        cells.append(replace(read_cell(path), traits=draft.traits))
    return cells


def save_cells(cells: Iterable[BenchCell], folder: Path) -> None:
    """Write drawn cells as scenario files, each beside its videos."""
    for cell in cells:
        top = {key: value for key, value in cell.data.items() if key != "clients"}
        text = _cell_text(cell.traits, toml_pairs(top), cell.data["clients"])
        write_whole(folder / f"{cell.name}.toml", text)
        for table in (top, *cell.data["clients"]):
            if (name := table.get("media", {}).get("sizes")) and Path(name).name == name:
                write_whole(folder / name, (cell.folder / name).read_bytes())


def _cell_text(traits: Table, head: Iterable[str], groups: Iterable[Table]) -> str:
    lines = [f"# {json.dumps(traits)}", *head]
    for group in groups:
        lines += ["", "[[clients]]", *toml_pairs(group)]
    return "\n".join([*lines, ""])


@dataclass
class Draft:
    """A scenario's tables, in which None leaves a key out, and what was drawn."""

    top: Table
    access_point: Table
    groups: list[Table]
    """`near`, `far`, and then any other traffic."""
    traits: Table
    folder: Path
    video: int
    share_kbps: float
    """The rate that an equal share of the airtime gives."""


def ordinary(draw: Random, folder: Path) -> Draft:
    """One video on one channel, with a near group and a far one."""
    video = draw.randrange(len(_VIDEOS))
    kbps, segment_s = _VIDEOS[video]
    viewers, model = draw.choice([2, 4, 6, 10, 16, 24]), draw.choice(["lin", "log"])
    links = draw.choice(["steady", "steady", "fading", "mixed"])
    buffer_s = max(draw.choice([8, 12, 20, 30, 60]), 3 * segment_s)
    loops, churn = draw.random() < 0.5, draw.random() < 0.4
    # An equal share of the airtime gives from a little over the lowest rung to about the highest.
    share_kbps = math.exp(draw.uniform(math.log(1.6 * kbps[0]), math.log(1.1 * kbps[-1])))
    # A stalled second costs at least what a segment of the top rung is worth.
    penalties = {"lin": max(4.3, kbps[-1] / 1000), "log": max(2.66, round(math.log(kbps[-1] / kbps[0]), 2))}
    top = {
        "seed": draw.randrange(1, 10**6),
        "duration": f"{draw.choice([60, 120, 180])}s" if loops else None,
        "media.sizes": _write_video(video, folder),
        "qoe.model": model,
        "qoe.stall_penalty": penalties[model],
    }
    spread = draw.choice([1, 1.4, 2])
    groups: list[Table] = []
    for name, count, scale in (("near", viewers // 2, spread), ("far", viewers - viewers // 2, 1 / spread)):
        fades = links == "fading" or (links == "mixed" and name == "far")
        profile = draw.choice(["interference", "walking", "tunnels"] if fades else ["clean", "bursty"])
        groups.append(
            {
                "name": name,
                "count": count,
                "buffer": f"{buffer_s}s",
                "rate": f"{round(share_kbps * viewers * scale / _GOODPUT_SHARES[profile])}kbit",
                "netem": f"delay {draw.choice([5, 15, 40])}ms",
                "profile": profile,
            }
        )
    if churn:
        groups[1] |= {"start": f"{draw.choice([15, 25])}s", "stop": "55s" if loops else None}
    traits = {
        "viewers": viewers,
        "model": model,
        "links": links,
        "buffer_s": buffer_s,
        "segment_s": segment_s,
        "loops": loops,
        "churn": churn,
        "share_of_top": round(share_kbps / kbps[-1], 2),
        "spread": spread,
    }
    return Draft(top, {"channels": 1}, groups, traits, folder, video, share_kbps)


def _wifi(draft: Draft, draw: Random) -> None:
    """Wi-Fi stations that sit or walk, with busy neighbours. Their number keeps the drawn `share_kbps`."""
    standard = draw.choice(list(_WIFI_KBPS))
    fitting = _WIFI_KBPS[standard] / draft.share_kbps
    neighbours = draw.choice([n for n in (0, 1, 3, 5) if 2 <= fitting / (n + 1) <= 30] or [5])
    viewers = min(round(fitting / (neighbours + 1)), 30)
    draft.access_point["neighbours"] = neighbours
    distances = [draw.choice(["10m", "20m", "30m"]), draw.choice(["45m", "60m", ["15m", "70m"]])]
    for group, count, distance in zip(
        draft.groups, (viewers // 2, viewers - viewers // 2), distances, strict=False
    ):
        wifi = {"standard": standard, "distance": distance}
        group.update(count=count, rate=None, profile=None, wifi=wifi)
    draft.traits |= {"viewers": viewers, "links": "wifi", "neighbours": neighbours, "spread": None}


def _videos(draft: Draft, draw: Random) -> None:
    """Each group has its own video, one of them harder to encode. Half of the cells are scored by VMAF."""
    tops_kbps = [kbps[-1] for kbps, _ in _VIDEOS]
    alike = [n for n, top in enumerate(tops_kbps) if 1 / 3 < top / tops_kbps[draft.video] < 3]
    videos, hardness = (draft.video, draw.choice(alike)), draw.sample([0.5, 1, 2], 2)
    for group, video, its_hardness in zip(draft.groups, videos, hardness, strict=False):
        group["media"] = {"sizes": _write_video(video, draft.folder, its_hardness)}
        group["buffer"] = f"{max(draft.traits['buffer_s'], 3 * _VIDEOS[video][1])}s"
    draft.traits["max_height"] = draw.choice(draft.groups[:2])["max_height"] = draw.choice([None, 540, 720])
    draft.top |= {"media.sizes": draft.groups[0]["media"]["sizes"], "qoe.stall_penalty": None}
    if draw.random() < 0.5:
        draft.top["qoe.model"] = draft.traits["model"] = "vmaf"


def _arrivals(draft: Draft, draw: Random) -> None:
    """Far viewers come and go, as many at a time on average as there were."""
    far, stay_s = draft.groups[1], draw.choice([30, 60])
    arrivals = {"every": f"{stay_s / far['count']:.2f}s", "stay": f"{stay_s}s"}
    far.update(count=1000, arrivals=arrivals, start=None, stop=None)
    draft.top["duration"] = "180s"
    draft.traits |= {"stay_s": stay_s, "loops": True, "churn": True}


def _traffic(draft: Draft, draw: Random) -> None:
    """Bulk and web clients, on links like the near viewers'."""
    bulk, web = draw.choice([(1, 0), (2, 0), (0, 3), (1, 3)])
    link = {key: draft.groups[0].get(key) for key in ("rate", "netem", "profile", "wifi")}
    for player, count in (("bulk", bulk), ("web", web)):
        if count:
            draft.groups.append({"name": player, "player": player, "count": count} | link)
    draft.traits |= {"bulk": bulk, "web": web}


def _backhaul(draft: Draft, draw: Random) -> None:
    """A backhaul that is slower than the radio, or about as fast."""
    share = draft.traits["backhaul_share"] = draw.choice([0.7, 0.85, 1.1])
    draft.top["backhaul.rate"] = f"{round(share * draft.share_kbps * draft.traits['viewers'])}kbit"


def _habits(draft: Draft, draw: Random) -> None:
    """Players with start-up and resume buffers, which may fetch audio and abandon downloads."""
    held = f"{draw.choice([2, 4])}s"
    habits = {"startup_buffer": held, "audio": draw.random() < 0.6, "abandon": draw.random() < 0.6}
    for group in draft.groups[:2]:
        group.update(habits, resume_buffer="2s")
    draft.traits |= habits


def _mixed(draft: Draft, draw: Random) -> None:
    """Two or three of the others at once."""
    changes = [_wifi, _videos, _arrivals, _traffic, _backhaul, _habits]
    for change in sorted(draw.sample(changes, draw.choice([2, 3])), key=changes.index):
        change(draft, draw)


def _realistic(draft: Draft, draw: Random) -> None:
    """Up to three of the others, with measured links, and players that have habits and timeouts."""
    changes = [_wifi, _videos, _arrivals, _traffic, _backhaul]
    for change in sorted(draw.sample(changes, draw.choice([0, 1, 1, 2, 2, 3])), key=changes.index):
        change(draft, draw)
    _habits(draft, draw)
    for group in draft.groups[:2]:
        player = draw.choice(["dashjs", "shaka", "hlsjs", "media3"])
        # The other players give up in a long outage, whatever the controller does.
        group["timeouts"] = "dashjs" if group["profile"] == "tunnels" else player
    draft.access_point["link_knowledge"] = "measured"


def _lowest_load(draft: Draft) -> float:
    """About what share of the airtime or the backhaul the viewers' lowest rungs need, of what video gets."""
    viewers = airtime = total_kbps = 0.0
    for group in draft.groups[:2]:
        movie = draft.folder / group.get("media", {}).get("sizes", draft.top["media.sizes"])
        kbps = json.loads(movie.read_bytes())["bitrates_kbps"][0] + _AUDIO_KBPS * group["audio"]
        count = group["count"]
        if arrivals := group.get("arrivals"):
            mean = parse_duration(arrivals["stay"]) / parse_duration(arrivals["every"])
            count = mean + 2 * math.sqrt(mean)
        if wifi := group.get("wifi"):
            goodput_kbps = _WIFI_KBPS[wifi["standard"]] / (draft.access_point["neighbours"] + 1)
            goodput_kbps *= 1 if group["name"] == "near" else _FAR_WIFI_SHARE
        else:
            goodput_kbps = parse_rate(group["rate"]) / 1e3 * _GOODPUT_SHARES[group["profile"]]
        viewers, total_kbps = viewers + count, total_kbps + count * kbps
        airtime += count * kbps / goodput_kbps
    backhaul = draft.top.get("backhaul.rate")
    load = max(airtime, 1e3 * total_kbps / parse_rate(backhaul) if backhaul else 0.0)
    return load * (1 + float(draft.traits.get("bulk", 0)) / viewers)


def _write_video(video: int, folder: Path, hardness: float | None = None) -> str:
    """A Sabre movie whose scenes are harder and easier to encode. Returns its file's name.

    With a `hardness` it has VMAF, which is 80 at that many thirds of the top bitrate.
    """
    kbps, segment_s = _VIDEOS[video]
    draw, scene, sizes_bits, vmaf = Random(video), 0.0, [], []
    for _ in range(_VIDEO_S // segment_s):
        scene = 0.7 * scene + draw.gauss(0, 0.18)
        sizes_bits.append(
            [
                8 * round(125 * rate * segment_s * math.exp(scene + draw.gauss(0, 0.04) - 0.03))
                for rate in kbps
            ]
        )
        needed_kbps = (hardness or 1) * kbps[-1] / 3 * math.exp(scene / 3)
        vmaf.append([round(100 / (1 + needed_kbps / rate / 4), 1) for rate in kbps])
    movie = {"segment_duration_ms": 1000 * segment_s, "bitrates_kbps": kbps, "segment_sizes_bits": sizes_bits}
    path = folder / (f"movie{video}x{hardness}.json" if hardness else f"movie{video}.json")
    path.write_text(json.dumps(movie | {"segment_vmaf": vmaf} if hardness else movie), encoding="utf-8")
    return path.name


KINDS: dict[str, Callable[[Draft, Random], None]] = {
    "ordinary": lambda draft, draw: None,
    "wifi": _wifi,
    "videos": _videos,
    "arrivals": _arrivals,
    "traffic": _traffic,
    "backhaul": _backhaul,
    "habits": _habits,
    "mixed": _mixed,
    "realistic": _realistic,
}
