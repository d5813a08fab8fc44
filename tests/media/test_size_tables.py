import io
import json
from contextlib import suppress

import gymnasium
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cells import fixed, simulate

import abrlab.gym  # noqa: F401
from abrlab.errors import InputError
from abrlab.media.ladder import Ladder
from abrlab.media.sizes import read_sizes

KBPS = [400, 1000, 2500]
RATES = [1e3 * rate for rate in KBPS]
SIZES = np.array(
    [
        [100_100, 240_000, 630_000],
        [90_000, 230_500, 590_000],
        [120_000, 280_000, 700_900],
        [95_000, 251_000, 600_000],
        [99_000, 249_000, 610_000],
    ]
)
LADDER = Ladder(tuple(RATES), (2.0,) * 5, tuple(map(tuple, SIZES.tolist())))
PENSIEVE = np.array([[150_000, 375_000, 600_000, 925_000, 1_425_000, 2_150_000]] * 4)
PLAIN, NAMED = pd.DataFrame(SIZES), pd.DataFrame(SIZES, columns=["low", "mid", "high"])
BY_RATE = pd.DataFrame(SIZES, columns=KBPS)
LIST = (
    BY_RATE.rename_axis("segment").reset_index().melt("segment", var_name="bitrate_kbps", value_name="bytes")
)
MPD = """<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT8S"><Period>
<AdaptationSet mimeType="video/mp4">{}</AdaptationSet></Period></MPD>"""


def bare(frame, **options):
    return frame.to_csv(index=False, header=False, **options)


def savetxt(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


WITHOUT_BITRATES = {
    "bare": bare(PLAIN),
    "bits": bare(PLAIN * 8),
    "rungs in rows": bare(PLAIN.T, sep="\t"),
    "top rung first": bare(PLAIN.iloc[:, ::-1]),
    "pandas": PLAIN.to_csv(),
    "pandas, no index": PLAIN.to_csv(index=False),
    "pandas, no header": PLAIN.to_csv(header=False),
    "pandas, saved twice": pd.read_csv(io.StringIO(NAMED.to_csv())).to_csv(),
    "pandas, turned": PLAIN.T.to_csv(),
    "pandas, turned, named": NAMED.T.to_csv(),
    "printed": NAMED.to_string(),
    "R": NAMED.set_axis(range(1, 6)).to_csv(sep=" ", index_label=False, quoting=2),
    "savetxt": savetxt(SIZES, header="low mid high"),
    "numeric header": BY_RATE.to_csv(index=False),
    "numeric header in bit/s": BY_RATE.set_axis(RATES, axis=1).to_csv(index=False),
    "numeric first column": BY_RATE.T.to_csv(header=False),
    "heights": PLAIN.set_axis([360, 720, 1080], axis=1).to_csv(index=False),
    "heights, index": PLAIN.set_axis([360, 720, 1080], axis=1).to_csv(index_label="chunk"),
    "file names": NAMED.set_axis([f"seg{n}.m4s" for n in range(5)]).to_csv(),
    "other columns": NAMED.assign(start_s=range(0, 10, 2), vmaf=90, total=NAMED.sum(axis=1)).to_csv(),
    "notes": NAMED.assign(note=["intro", "", "", "fast, dark", ""]).to_csv(index=False),
    "shuffled": NAMED.iloc[[3, 0, 4, 1, 2]].to_csv(index_label="segment"),
    "thousands": NAMED.map("{:,}".format).to_csv(),
    "spaces in thousands": NAMED.map("{:,}".format).to_csv(sep=";").replace(",", "\u202f"),
    "decimal commas": (NAMED * 1.0).to_csv(sep=";", decimal=","),
    "German": (NAMED * 8).map("{:,}".format).to_csv(sep=";").replace(",", "."),
    "kB in the header": (NAMED / 1000).add_suffix(" (kB)").to_csv(),
    "spreadsheet": "My video,,,\n,,,\n" + NAMED.to_csv(index_label="Segment") + ",,,\nTotal,1,2,3\nDraft\n",
    "list by level": LIST.assign(quality=np.repeat([0, 1, 2], 5)).drop(columns="bitrate_kbps").to_csv(),
}
WITH_BITRATES = {
    "units": BY_RATE.add_suffix("kbps").to_csv(index=False),
    "names": PLAIN.set_axis(["360p_400k", "720p_1M", "1080p_2.5M"], axis=1).to_csv(),
    "bare kbit/s": BY_RATE.to_csv(index_label="segment"),
    "bare kbit/s, no corner": BY_RATE.to_csv(),
    "bare bit/s, bits": (PLAIN * 8).set_axis(RATES, axis=1).to_csv(index_label="chunk"),
    "turned": BY_RATE.T.to_csv(),
    "turned, named": BY_RATE.T.add_prefix("seg").to_csv(index_label="bitrate_kbps"),
    "list": LIST.to_csv(index=False),
    "list, shuffled": LIST.sample(frac=1, random_state=1).to_csv(),
}


@pytest.mark.parametrize("name", WITHOUT_BITRATES | WITH_BITRATES)
def test_a_table_as_people_save_it(tmp_path, name):
    (path := tmp_path / "sizes.csv").write_text(
        (WITHOUT_BITRATES | WITH_BITRATES)[name], encoding="utf-8-sig"
    )
    assert read_sizes(path, RATES, 2) == LADDER
    if name in WITH_BITRATES:
        with pytest.raises(InputError, match=r"; set media\.segment_duration [^.]*$"):
            read_sizes(path)
        assert read_sizes(path, None, 2) == LADDER
    else:
        with pytest.raises(InputError, match=r"; set media\.bitrates"):
            read_sizes(path, None, 2)


@pytest.mark.parametrize(
    "arrays",
    [
        {"": SIZES},
        {"": 8.0 * SIZES.T},
        {"": SIZES[None].astype(">u4")},
        {"": NAMED.to_records()},
        {"arr_0": SIZES},
        {"vmaf": SIZES * 0 + 90, "chunk_sizes": SIZES.T, "title": np.array("film")},
        {f"video_size_{rung}": SIZES[:, rung] for rung in range(3)},
    ],
)
def test_numpy_arrays_and_archives(tmp_path, arrays):
    with (tmp_path / "sizes").open("wb") as file:
        np.save(file, arrays[""]) if "" in arrays else np.savez_compressed(file, **arrays)
    assert read_sizes(tmp_path / "sizes", RATES, 2) == LADDER


def test_a_file_can_state_its_whole_ladder(tmp_path):
    np.savez(tmp_path / "all.npz", sizes=SIZES.T, bitrates_kbps=KBPS, segment_duration_ms=2000)
    LIST.assign(duration=2.0).to_csv(tmp_path / "all.csv")
    assert read_sizes(tmp_path / "all.npz") == read_sizes(tmp_path / "all.csv") == LADDER


@pytest.mark.parametrize("sizes", [PENSIEVE, 8 * PENSIEVE.T, np.tile(PENSIEVE[0], (6, 1)).T])
def test_pensieves_ladder_needs_no_options(tmp_path, sizes):
    np.save(tmp_path / "sizes.npy", sizes)
    np.savetxt(tmp_path / "sizes.csv", sizes, "%d", ",")
    for name in ("sizes.npy", "sizes.csv"):
        ladder = read_sizes(tmp_path / name)
        assert (ladder.bitrates_bps[2], ladder.segment_duration_s) == (1200e3, 4)
        assert ladder.sizes_bytes == (tuple(PENSIEVE[0]),) * (sizes.size // 6)


@pytest.mark.parametrize(("scale", "unit"), [(1e-3, "kB"), (2**-10, "KiB"), (8e-6, "Mbit")])
def test_an_unclear_unit_is_asked_for(tmp_path, scale, unit):
    np.save(path := tmp_path / "sizes.npy", SIZES * scale)
    with pytest.raises(InputError, match=rf"unit is unclear.*media\.size_unit .*{unit}"):
        read_sizes(path, RATES, 2)
    assert read_sizes(path, RATES, 2, unit) == LADDER


def test_a_heading_whose_unit_does_not_fit_is_not_trusted(tmp_path):
    (NAMED * 8).add_suffix("_bytes").to_csv(path := tmp_path / "sizes.csv")
    with pytest.raises(InputError, match=r"unit is unclear\. Read as bits"):
        read_sizes(path, RATES, 2)
    assert read_sizes(path, RATES, 2, "bits") == LADDER


def test_a_square_table_is_turned_by_its_sizes_or_asked_about(tmp_path):
    np.save(path := tmp_path / "sizes.npy", SIZES[:3].T)
    assert read_sizes(path, RATES, 2).sizes_bytes == LADDER.sizes_bytes[:3]
    np.save(path, [[1000, 2010], [2000, 4000]])
    with pytest.raises(InputError, match=r"a segment or a rung; set media\.size_rows"):
        read_sizes(path, [12_000, 24_000], 1)
    assert read_sizes(path, [12_000, 24_000], 1, rows="segments").sizes(0) == (1000, 2010)
    assert read_sizes(path, [12_000, 24_000], 1, rows="rungs").sizes(0) == (1000, 2000)


def test_a_first_row_that_could_be_bitrates_or_sizes_is_asked_about(tmp_path):
    path, body = tmp_path / "sizes.csv", bare(PLAIN * 4)
    path.write_text("400000,1000000,2500000\n" + body)
    with pytest.raises(InputError, match="could be its bitrate or its first size"):
        read_sizes(path, RATES, 1)
    path.write_text("400kbps,1000kbps,2500kbps\n" + body)
    assert read_sizes(path, RATES, 1).segment_count == 5
    path.write_text("low,mid,high\n400000,1000000,2500000\n" + body)
    assert read_sizes(path, RATES, 1).segment_count == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (bare(PLAIN).replace("230500", "n/a"), "line 2: 'n/a' is not a size"),
        (bare(PLAIN).replace("100100", "oops"), "line 1: 'oops' is not a size"),
        (bare(PLAIN).replace("100100", ""), "line 1: '' is not a size"),
        (bare(PLAIN).replace("120000", "#N/A"), "line 3: '#N/A' is not a size"),
        (bare(PLAIN).replace("99000", "oops"), "line 5: 'oops' is not a size"),
        (NAMED.to_csv().replace(",610000", ""), "line 6: '' is not a size"),
        (NAMED.to_csv().replace("90000", "-1", 1), "line 3: '-1' is not a size"),
        (bare(PLAIN.iloc[:, :2]), "5 rows and 2 columns.*names 3; give one bitrate for each rung"),
        (LIST.iloc[:-1].to_csv(), "the rungs have different segments"),
        ("low,mid,high\n", "there are no sizes in it"),
    ],
)
def test_a_wrong_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "sizes.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sizes(tmp_path / "sizes.csv", RATES, 2)


def test_the_advice_on_a_wrong_numpy_file_works(tmp_path):
    np.save(path := tmp_path / "sizes.npy", sizes := SIZES.astype(object))
    with pytest.raises(InputError, match=r"holds Python objects.*numpy\.array\(sizes, dtype=float\)"):
        read_sizes(path, RATES, 2)
    np.savez(tmp_path / "two.npz", a=SIZES, b=SIZES)
    with pytest.raises(InputError, match=r"found a \[5, 3\], b \[5, 3\]; save that matrix alone"):
        read_sizes(tmp_path / "two.npz", RATES, 2)
    np.save(path, np.array(sizes, dtype=float))
    assert read_sizes(path, RATES, 2) == LADDER
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="it is damaged"):
        read_sizes(path, RATES, 2)


@pytest.mark.filterwarnings("error")
def test_mangled_tables_give_a_ladder_or_our_own_error(tmp_path):
    cell = st.sampled_from(
        ["", "0", "1", "2", "900", "1,5", "1e999", "x", "segment", "bitrate", "total", "duration", '"', "3k"]
    )

    @given(st.lists(st.lists(cell, max_size=4), max_size=5), st.sampled_from(",; \t"))
    def check(rows, mark):
        (tmp_path / "sizes.csv").write_text("\n".join(map(mark.join, rows)))
        for options in [(), ([1000], 1, "bytes"), ([1000, 2000], 1)]:
            with suppress(InputError):
                assert min(map(min, read_sizes(tmp_path / "sizes.csv", *options).sizes_bytes)) > 0

    check()


def write_mpd(folder, rung):
    rungs = (f'<Representation id="r{k}" bandwidth="{k}000">{rung(k)}</Representation>' for k in (750, 300))
    (folder / "sizes.mpd").write_text(MPD.format("".join(rungs)))
    return folder / "sizes.mpd"


def segment_sizes(kbps):
    template = f'<SegmentTemplate duration="4" media="r{kbps}/$Number$.m4s" initialization="r{kbps}/i.mp4"/>'
    return template + f'<SegmentSize id="1.m4s" size="{4 * kbps}.0" scale="Kbits"/>' * 2


def byte_ranges(kbps):
    urls = (f'<SegmentURL mediaRange="{n * 500 * kbps}-{(n + 1) * 500 * kbps - 1}"/>' for n in (1, 2))
    return f'<BaseURL>{kbps}.mp4</BaseURL><SegmentList duration="4">{"".join(urls)}</SegmentList>'


@pytest.mark.parametrize("rung", [segment_sizes, byte_ranges])
def test_an_mpd_that_lists_its_sizes_needs_no_media(tmp_path, rung):
    assert read_sizes(write_mpd(tmp_path, rung)) == Ladder(
        (300e3, 750e3), (4.0, 4.0), ((150_000, 375_000),) * 2
    )
    with pytest.raises(InputError, match=r"give it as media\.sizes"):
        simulate(tmp_path, media={"manifest": "sizes.mpd"})
    assert simulate(tmp_path, media={"sizes": "sizes.mpd"})["clients"][0]["bytes"] == 300_000


def test_scenarios_replay_and_the_environment_read_the_same_files(tmp_path, cli):
    (PLAIN.T / 1000).to_csv(table := tmp_path / "sizes.csv")
    (trace := tmp_path / "trace").write_text("0 9\n1 8\n2 9\n")
    options = {"bitrates": ["400kbit", "1mbit", "2.5mbit"], "segment_duration": "2s", "size_rows": "rungs"}
    with pytest.raises(InputError, match="or set size_unit to one of"):
        gymnasium.make("abrlab/Replay-v0", traces=trace, sizes=table, **options)
    options["size_unit"] = "kB"
    env = gymnasium.make("abrlab/Replay-v0", traces=trace, sizes=table, **options)
    assert env.reset()[1]["seen"].ladder == LADDER
    [viewer] = simulate(tmp_path, {"policy": fixed(1)}, media={"sizes": "sizes.csv"} | options)["clients"]
    assert viewer["bytes"] == SIZES[:, 1].sum()

    def replayed_kbps(*flags):
        done = cli("replay", "--traces", trace, "--policy", "fixed,rung=1", "--json", "--sizes", *flags)
        return json.loads(done.stdout)["traces"][0]["mean_bitrate_kbps"]

    flags = ("--bitrates", "400kbit,1mbit,2.5mbit", "--segment-duration", "2s", "--size-unit", "kB")
    assert replayed_kbps(table, *flags, "--size-rows", "rungs") == 1000
    assert replayed_kbps(write_mpd(tmp_path, segment_sizes)) == 750
    with pytest.warns(UserWarning, match=r"bitrate is 2\.5 kbit/s, but its sizes come to 2\.5\d* Mbit/s"):
        gymnasium.make("abrlab/Replay-v0", traces=trace, sizes=table, **options | {"bitrates": KBPS})
