"""Reading MPDs. The segments here are filler, whose sizes tell which file was found."""

import gzip
import json
import os
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abrlab.errors import InputError
from abrlab.media.formats.dash_writer import video_urls, write_mpd
from abrlab.media.manifest import open_manifest

NUMBERED = '<SegmentTemplate media="$Number$.m4s" duration="2"/>'
THREE = {"1.m4s": 10, "2.m4s": 20, "3.m4s": 30}


def mpd(inside=NUMBERED, top='mediaPresentationDuration="PT5S"', before=""):
    return (
        f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {top}>{before}<Period>'
        '<AdaptationSet mimeType="video/mp4">'
        f'<Representation id="v" bandwidth="500">{inside}</Representation></AdaptationSet></Period></MPD>'
    )


def timeline(entries, media="$Number$.m4s", more=""):
    inside = f"<SegmentTimeline>{entries}</SegmentTimeline>"
    return f'<SegmentTemplate media="{media}" {more}>{inside}</SegmentTemplate>'


@pytest.fixture
def opened(tmp_path):
    def write_and_open(text, files=THREE):
        for name, size in {"a.mpd": 0, **files}.items():
            (tmp_path / "dash" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "dash" / name).write_bytes(b"x" * size)
        (tmp_path / "dash/a.mpd").write_bytes(text if isinstance(text, bytes) else text.encode())
        return open_manifest(tmp_path / "dash/a.mpd")

    return write_and_open


@pytest.mark.parametrize(
    ("inside", "names", "durations_s"),
    [
        (NUMBERED, "1.m4s 2.m4s 3.m4s", (2, 2, 1)),
        (NUMBERED, "1.m4s 2.m4s", (2, 2)),
        ('<SegmentTemplate media="$Number$" duration="2" startNumber="7" endNumber="8"/>', "7 8", (2, 2)),
        ('<SegmentTemplate media="$$$Bandwidth$-$Number%03d$" duration="3"/>', "$500-001 $500-002", (3, 2)),
        ('<SegmentTemplate media="$Time$" duration="3" presentationTimeOffset="10"/>', "10 13", (3, 2)),
        (
            timeline('<S t="4" d="2" r="1"/><S d="1"/>', "$RepresentationID$/$Time$?k=1"),
            "v/4 v/6 v/8",
            (2, 2, 1),
        ),
        (timeline('<S d="1" r="-1"/><S t="2" d="3" r="-1"/>', "$Time$"), "0 1 2", (1, 1, 3)),
        (timeline('<S d="1"/><S t="3" d="2"/>', "$Time$"), "0 3", (3, 2)),
        (
            '<SegmentList duration="3"><SegmentURL media="a%2Bb"/><SegmentURL media="é"/></SegmentList>',
            "a+b é",
            (3, 2),
        ),
        ('<SegmentList><SegmentURL media="only"/></SegmentList>', "only", (5,)),
        (
            f"<BaseURL>https://cdn.invalid/</BaseURL><BaseURL> x/y </BaseURL>{NUMBERED}",
            "x/1.m4s x/2.m4s",
            (2, 2),
        ),
    ],
)
def test_each_form_of_addressing(opened, inside, names, durations_s):
    files = {name: 10 + position for position, name in enumerate(names.split())}
    ladder = opened(mpd(inside), files).ladder
    assert ladder.sizes_bytes == tuple((size,) for size in files.values())
    assert ladder.durations_s == durations_s


@pytest.mark.parametrize(
    ("inside", "names", "durations_s"),
    [
        (timeline('<S d="1" r="5"/>'), "1.m4s 2.m4s 3.m4s", (1, 1, 1)),
        (timeline('<S d="2" r="2"/>'), "1.m4s 2.m4s", (2, 1)),
        (timeline('<S t="90" d="2" r="2"/>'), "1.m4s 2.m4s", (2, 1)),
        (timeline('<S d="1" r="5"/>', more='presentationTimeOffset="2"'), "3.m4s 4.m4s 5.m4s", (1, 1, 1)),
        (timeline('<S d="102" r="2"/>', more='timescale="100"'), "1.m4s 2.m4s 3.m4s", (1.02,) * 3),
    ],
)
def test_only_what_lies_in_the_period_plays(opened, inside, names, durations_s):
    files = {name: 10 + position for position, name in enumerate(names.split())}
    content = opened(mpd(inside, 'mediaPresentationDuration="PT3S"'), files)
    assert content.ladder.sizes_bytes == tuple((size,) for size in files.values())
    assert (content.ladder.durations_s, content.warnings) == (durations_s, ())


def test_a_timeline_that_ends_long_before_its_period_is_told_of(opened):
    content = opened(mpd(timeline('<S d="2" r="2"/>'), 'mediaPresentationDuration="PT40S"'))
    assert "the Period lasts 40 s, but it lists only 6 s" in content.warnings[0]


def descriptor(tag, value="", scheme="urn:mpeg:dash:role:2011"):
    return f'<{tag} schemeIdUri="{scheme}" value="{value}"/>'


def sets(*descriptors, kind="video"):
    """An AdaptationSet for each, at 100, 200 and so on."""
    return "".join(
        f'<AdaptationSet mimeType="{kind}/mp4">{each}'
        f'<Representation bandwidth="{100 * number}">{NUMBERED}</Representation></AdaptationSet>'
        for number, each in enumerate(descriptors, 1)
    )


def period(inside):
    return f'<MPD mediaPresentationDuration="PT5S"><Period>{inside}</Period></MPD>'


MAIN, SIGN = descriptor("Role", "main"), descriptor("Role", "sign")
UNKNOWN = descriptor("EssentialProperty", scheme="urn:example:depth")


@pytest.mark.parametrize(
    ("video", "bitrates_bps", "left_out"),
    [
        (sets(SIGN, MAIN, MAIN), (200, 300), "'sign'"),
        (sets(SIGN, "", ""), (200, 300), "'sign'"),
        (sets("", MAIN), (200,), "no Role"),
        (sets(MAIN + descriptor("Accessibility", "sign"), MAIN), (200,), "'sign'"),
        (sets(descriptor("Viewpoint", "left"), descriptor("Viewpoint", "right")), (100,), "'right'"),
        (sets(UNKNOWN + MAIN, ""), (200,), "'urn:example:depth'"),
        (sets("", "").replace('"200">', f'"200">{UNKNOWN}'), (100,), "'urn:example:depth'"),
        (sets("", "", ""), (100, 200, 300), None),
        (sets(SIGN, SIGN), (100, 200), None),
        (sets("", descriptor("Accessibility", "CC1=eng", "urn:scte:dash:cc:cea-608:2015")), (100, 200), None),
        (
            sets("", descriptor("EssentialProperty", "1", "urn:mpeg:mpegB:cicp:ColourPrimaries")),
            (100, 200),
            None,
        ),
    ],
    ids=lambda value: "" if "<" in str(value) else str(value),
)
def test_a_ladder_is_of_one_programme(opened, video, bitrates_bps, left_out):
    content = opened(period(video))
    assert content.ladder.bitrates_bps == bitrates_bps
    assert [left_out in warning for warning in content.warnings] == ([True] if left_out else [])


def test_the_audio_is_the_main_one(opened):
    content = opened(period(sets("") + sets(descriptor("Role", "commentary"), UNKNOWN, "", kind="audio")))
    assert 'id="audio" bandwidth="300"' in write_mpd(content.presentation, "", steered=True)


NESTED = """<?xml version="1.0" encoding="UTF-8"?>
<MPD xmlns="urn:mpeg:DASH:schema:MPD:2011" type="static" mediaPresentationDuration="PT0H0M3.5S">
<BaseURL>top/</BaseURL><Period><BaseURL>period/</BaseURL>
<SegmentTemplate timescale="10" duration="20" media="$RepresentationID$$Number$"/>
<AdaptationSet contentType="text"><Representation id="words" bandwidth="1"/></AdaptationSet>
<AdaptationSet mimeType="audio/mp4"><Representation id="rich" bandwidth="9"/>
 <Representation id="a" bandwidth="8"/></AdaptationSet>
<AdaptationSet mimeType="video/mp4" codecs="hvc1.1"><Representation id="hevc" bandwidth="5"/></AdaptationSet>
<AdaptationSet mimeType="video/mp4"><EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode"/>
 <Representation id="trick" bandwidth="6"/></AdaptationSet>
<AdaptationSet codecs="avc1.64001f" height="720"><SegmentTemplate startNumber="0"/>
 <Representation id="high" bandwidth="900"><BaseURL>../other/</BaseURL></Representation></AdaptationSet>
<AdaptationSet mimeType="video/mp4"><Representation id="low" bandwidth="100" height="240"/></AdaptationSet>
</Period></MPD>"""
NESTED_FILES = {"top/other/high0": 90, "top/other/high1": 91}
NESTED_FILES |= {
    f"top/period/{name}": size for name, size in [("low1", 10), ("low2", 11), ("a1", 1), ("a2", 2)]
}


@pytest.mark.parametrize(
    "saved",
    [
        NESTED,
        "\n" + NESTED.replace("\n", "\r\n"),
        NESTED.encode("utf-8-sig"),
        NESTED.encode("utf-16"),
        gzip.compress(NESTED.encode(), mtime=0),
    ],
    ids=["clean", "crlf", "bom", "utf-16", "gzip"],
)
def test_rungs_inherit_and_are_gathered_from_every_set(opened, saved):
    content = opened(saved, NESTED_FILES)
    ladder = content.ladder
    assert (ladder.bitrates_bps, ladder.heights, ladder.durations_s) == ((100, 900), (240, 720), (2, 1.5))
    assert ladder.sizes_bytes == ((10, 90), (11, 91))
    assert [len(content.audio_segment(n)) for n in range(3)] == [1, 2, 1]
    assert not content.playable


def test_the_served_manifest_loops(opened):
    content = opened(NESTED, NESTED_FILES)
    assert (content.audio_count(4), content.audio_count(5), opened(mpd()).audio_count(5)) == (4, 5, 0)
    text = write_mpd(content.presentation, "a&$/", steered=True, segment_count=5)
    assert 'mediaPresentationDuration="PT9.000000S"' in text
    urls = video_urls(text, "http://127.0.0.1/stream/steered.mpd")
    assert urls.url(4) == "http://127.0.0.1/stream/a&$/steered/4.m4s"
    assert [urls.seconds(n) for n in range(urls.segment_count)] == [2, 1.5, 2, 1.5, 2]


def test_audio_that_is_not_mp4_is_left_out(opened):
    assert not opened(NESTED.replace("audio/mp4", "audio/webm"), NESTED_FILES).has_audio


def test_a_bandwidth_that_is_not_stated_is_measured(opened):
    assert opened(mpd().replace('"500"', '"0"')).ladder.bitrates_bps == (8 * 60 / 5,)


def with_second_rung(inside):
    return mpd().replace("</Adapt", f'<Representation id="w" bandwidth="9">{inside}</Representation></Adapt')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (mpd(top='type="dynamic"'), "live content"),
        (mpd(before="<Period/>"), "multi-period"),
        (mpd("<ContentProtection/>"), "encrypted content"),
        (mpd('<SegmentList xmlns:x="http://www.w3.org/1999/xlink" x:href="a"/>'), "xlink:href"),
        (mpd().replace("video/", "audio/"), "no video Representation"),
        ('<!DOCTYPE a [<!ENTITY a "aaaa">]>' + mpd(), "XML entities"),
        ('<!DOCTYPE a [<!ENTITY a SYSTEM "1.m4s">]>' + mpd("&a;"), "XML entities"),
        ("<html/>", "not MPD"),
        ("#EXTM3U", "not XML"),
        (mpd(top=""), "length is not stated"),
        (mpd(top='mediaPresentationDuration="5"'), "MPD@mediaPresentationDuration is '5'"),
        (mpd(top='mediaPresentationDuration="P999D"'), "past the limit of 200,000"),
        (mpd(timeline('<S d="1" r="99999999999"/>')), "past the limit of 200,000"),
        (mpd(timeline('<S d="0"/>')), "does not advance"),
        (mpd(timeline("")), "names no segments"),
        (mpd(NUMBERED.replace('"2"', '"two"')), "SegmentTemplate@duration is 'two'"),
        (mpd(NUMBERED.replace("Number", "Nmber")), "cannot hold '.Nmber.'"),
        (mpd(NUMBERED.replace("$Number$", "1")), "every segment one file"),
        (mpd(NUMBERED.replace('"2"', '"1"')), "'4.m4s' cannot be read"),
        (mpd(""), "names no file"),
        (period(sets(UNKNOWN)), "needs the EssentialProperty 'urn:example:depth'"),
        (
            mpd('<SegmentList duration="1">' + 2 * '<SegmentURL media="1.m4s"/>' + "</SegmentList>"),
            "2 segments of 1 s make 2 s, but the Period lasts 5 s",
        ),
        (mpd("<BaseURL>1.m4s</BaseURL>"), "no MP4 segment index"),
        (mpd('<SegmentList><SegmentURL media="1.m4s" mediaRange="0-10"/></SegmentList>'), "byte range"),
        (with_second_rung(timeline('<S d="1" r="1"/><S d="3"/>')), "'w' and 'v' are not aligned"),
        (with_second_rung(timeline('<S d="2"/>')), "'v' and 'w' are not aligned"),
        (with_second_rung(NUMBERED).replace('"9"', '"500"'), "have the same bitrate"),
    ],
    ids=lambda value: "" if "<" in value else value,
)
def test_what_cannot_be_served_is_refused_by_name(opened, text, message):
    with pytest.raises(InputError, match=f"a.mpd: .*{message}"):
        opened(text)


@pytest.mark.parametrize(
    "url", ["../mine", "%2e%2e/mine", "x/../../mine", "../dash2/1", "link", "up/mine", "{0}/mine", "file://{0}/mine"]
)  # fmt: skip
def test_nothing_outside_the_folder_is_read(opened, tmp_path, url):
    opened(mpd(), THREE | {"../mine": 5, "../dash2/1": 5})
    (tmp_path / "dash/link").symlink_to(tmp_path / "mine")
    (tmp_path / "dash/up").symlink_to(tmp_path)
    with pytest.raises(InputError, match=r"outside the manifest's folder|absolute URL"):
        opened(mpd(f'<SegmentList><SegmentURL media="{url.format(tmp_path)}"/></SegmentList>'))


def test_files_that_change_after_opening_are_checked_again(opened, tmp_path):
    content = opened(mpd(), THREE | {"../mine": 50})
    for name in THREE:
        (tmp_path / "dash" / name).unlink()
    (tmp_path / "dash/1.m4s").symlink_to(tmp_path / "mine")
    os.mkfifo(tmp_path / "dash/2.m4s")
    for segment, message in enumerate(["outside the manifest's folder", "cannot be read", "cannot be read"]):
        with pytest.raises(InputError, match=message):
            content.video_segment(0, segment)


def test_a_segment_that_is_replaced_by_a_longer_one_is_not_served_in_part(opened, tmp_path):
    content = opened(mpd())
    (tmp_path / "dash/1.m4s").write_bytes(b"y" * 11)
    with pytest.raises(InputError, match="has changed since the manifest was read"):
        content.video_segment(0, 0)


def test_a_link_within_the_folder_is_followed(opened, tmp_path):
    opened(mpd())
    (tmp_path / "dash/4.m4s").symlink_to("1.m4s")
    assert opened(mpd(timeline('<S d="1" r="3"/>'))).video_segment(0, 3) == b"x" * 10


LADDER_VERSION_1 = """{"format": "abrlab-ladder", "version": 1, "encode_key": "5f1d3c0e7a9b4d2c8e6f0a1b",
"bitrates_bps": [500.0], "heights": [240], "durations_s": [2.0, 2.0, 1.0],
"sizes_bytes": [[10], [20], [30]], "vmaf": [[70.5], [80.0], [90.25]]}"""


def test_a_stored_ladder_of_version_1_gives_its_scores(opened, tmp_path):
    def scores(**changes):
        (tmp_path / "dash/ladder.json").write_text(json.dumps(json.loads(LADDER_VERSION_1) | changes))
        return opened(mpd()).ladder.vmaf

    assert opened(mpd()).ladder.vmaf is None
    assert scores() == ((70.5,), (80.0,), (90.25,))
    assert scores(sizes_bytes=[[1], [2], [3]]) is None
    assert scores(format="another tool's") is None
    with pytest.raises(InputError, match="upgrade abrlab"):
        scores(version=2)
    with pytest.raises(InputError, match=r"vmaf\[2\] must be 1 numbers from 0 to 100"):
        scores(vmaf=[[1], [2], ["3"]])


@pytest.fixture
def manifests(data):
    if not (data / "manifests").is_dir():
        pytest.skip("ABRLAB_DATA has no manifests folder (see docs/data.md)")
    return data / "manifests"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("dash-mpd-rs__ad-insertion-testcase1", "multi-period"),
        ("dash-mpd-rs__dashif-live-atoinf", "live content"),
        ("dash-mpd-rs__st-sl", "'https://foobar.com/init.mp4' is an absolute URL"),
        ("dash.js__video_gap_at_start_timeline", "v1_i.mp4' is an absolute URL"),
        ("streamlink__test_baseurl_nested", "/period/init_video_5000kbps.m4s' is an absolute URL"),
        ("python-mpegdash__motion-20120802-manifest", "'motion-20120802-89.mp4' cannot be read"),
    ],
)
def test_public_manifests_are_refused_by_name(manifests, name, message):
    with pytest.raises(InputError, match=message):
        open_manifest(manifests / f"{name}.mpd")


@pytest.mark.parametrize(
    ("name", "rungs", "segments", "duration_s", "has_audio"),
    [
        ("python-mpegdash__360p_speciment_dash", 1, 3, 22.959, False),
        ("dash-mpd-rs__st-sl", 1, 3, 49.598, False),
        ("dash.js__video_gap_at_start_timeline", 3, 14, 84, True),
        ("streamlink__test_baseurl_nested", 2, 1, 6, True),
        ("streamlink__test_8", 4, 3, 12, True),
    ],
)
def test_public_manifests_open_beside_their_media(
    manifests, opened, name, rungs, segments, duration_s, has_audio
):
    text = re.sub(r"https?://[\w.]+/", "", (manifests / f"{name}.mpd").read_text())
    text = re.sub(r'r="\d{3}"', 'r="2"', text)
    files, content = {}, None
    while content is None:
        try:
            content = opened(text, files)
        except InputError as error:
            missing = re.search(r"'([^']*)' cannot be read", str(error))[1]
            files = {missing: 2_037_997 if "speciment" in missing else 9}
    assert (content.ladder.rung_count, content.ladder.segment_count) == (rungs, segments)
    assert (content.ladder.duration_s, content.has_audio) == (pytest.approx(duration_s), has_audio)


WILD = [
    "",
    "0",
    "-1",
    "1",
    "3",
    "9" * 20,
    "1.5",
    "nan",
    "PT0S",
    "PT0.0000001S",
    "P9999D",
    "%00",
    "$Time$",
    "²",
]
WILD += ["$Number%99d$", "..", "x" * 5000, "0-", "5-2", "audio/mp4", "//[", "1.m4s"]
SEEDS = [
    NESTED,
    with_second_rung(timeline('<S t="0" d="2" r="1"/><S t="4" d="1" r="-1"/>')),
    mpd(NUMBERED.replace("/>", ' timescale="1" endNumber="3" presentationTimeOffset="0"/>')),
    mpd('<SegmentList duration="5" timescale="1"><SegmentURL media="1.m4s" mediaRange="0-5"/></SegmentList>'),
]


def test_a_mangled_manifest_gives_content_or_our_own_error(opened):
    opened(NESTED, NESTED_FILES | THREE)

    @settings(max_examples=150)
    @given(st.sampled_from(SEEDS), st.dictionaries(st.integers(0, 99), st.sampled_from(WILD), max_size=3))
    def check(seed, changes):
        pieces = seed.split('"')
        for position, value in changes.items():
            pieces[2 * (position % (len(pieces) // 2)) + 1] = value
        with suppress(InputError):
            content = opened('"'.join(pieces), {})
            urls = video_urls(write_mpd(content.presentation, "", steered=False, segment_count=7), "/")
            assert all(urls.seconds(n) == content.ladder.seconds(n) > 0 for n in range(7))

    check()
