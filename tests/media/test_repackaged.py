"""DASH that ffmpeg's own muxer wrote, served again and decoded."""

import json
import re
import struct
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from origins import Origin, open_blocking
from packaged import FORMS, RUNGS, package

from abrlab.errors import InputError
from abrlab.media.formats import mp4
from abrlab.media.manifest import open_manifest


@pytest.mark.parametrize("form", FORMS)
def test_mixed_rungs_decode_over_two_laps(ffmpeg, clip, tmp_path, form):
    content = open_manifest(package(ffmpeg, clip, tmp_path, form))
    ladder = content.ladder
    assert (ladder.bitrates_bps, ladder.heights) == ((50e3, 200e3), (54, 90))
    assert ladder.durations_s == pytest.approx((1.0, 1.0, 0.4))
    segments = [content.steered_segment(n % 2, n) for n in range(6)]
    expected = [len(content.steering_prefix(n % 2)) + ladder.sizes(n)[n % 2] for n in range(6)]
    assert [len(each) for each in segments] == expected
    frames = ffmpeg.frames(content.video_init(1) + b"".join(segments))
    assert [height for _, height in frames] == [54] * 10 + [90] * 10 + [54] * 4 + [90] * 10 + [54] * 10 + [
        90
    ] * 4
    assert [at for at, _ in frames] == pytest.approx([n / 10 for n in range(48)], abs=1e-3)
    assert content.has_audio == ("-an" not in FORMS[form])
    if content.has_audio:
        sound = ffmpeg.sound(content.audio_init() + b"".join(content.audio_segment(n) for n in range(6)))
        assert all(-1e-9 <= start - end < 0.024 for (_, end), (start, _) in pairwise(sound))
        assert sound[-1][1] == pytest.approx(4.8, abs=0.047)  # less the encoder's delay


def test_the_first_lap_is_the_files_themselves(ffmpeg, clip, tmp_path):
    content = open_manifest(package(ffmpeg, clip, tmp_path, "numbers on a timeline"))
    assert content.video_segment(0, 1) == (tmp_path / "chunk-stream1-00002.m4s").read_bytes()
    assert content.video_init(1) == (tmp_path / "init-stream0.m4s").read_bytes()


@pytest.mark.parametrize("form", ["-use_timeline 0", "-use_template 0", "-single_file 1"])
def test_the_media_s_timestamps_overrule_a_nominal_duration(ffmpeg, clip, tmp_path, form):
    ffmpeg.run("-i", clip, *f"{RUNGS} {form} -seg_duration 0.4 -f dash a.mpd".split(), folder=tmp_path)
    content = open_manifest(tmp_path / "a.mpd")
    assert content.ladder.durations_s == pytest.approx((1.0, 1.0, 0.4))
    assert "says 0.4 s, but the segments' own timestamps say 1 s" in content.warnings[0]
    frames = ffmpeg.frames(content.video_init(0) + b"".join(content.video_segment(0, n) for n in range(6)))
    assert [at for at, _ in frames] == pytest.approx([n / 10 for n in range(48)], abs=1e-3)
    sound = b"".join(content.audio_segment(n) for n in range(content.audio_count(6)))
    assert ffmpeg.sound(content.audio_init() + sound)[-1][1] == pytest.approx(4.8, abs=0.047)


@pytest.mark.parametrize("form", ["numbers without a timeline", "a list"])
def test_segments_that_are_shorter_than_stated_are_all_found(ffmpeg, clip, tmp_path, form):
    manifest = package(ffmpeg, clip, tmp_path, form)
    manifest.write_text(manifest.read_text().replace('duration="1000000"', 'duration="2000000"'))
    assert open_manifest(manifest).ladder.durations_s == pytest.approx((1.0, 1.0, 0.4))


def test_a_missing_segment_is_not_taken_for_the_end(ffmpeg, clip, tmp_path):
    manifest = package(ffmpeg, clip, tmp_path, "numbers without a timeline")
    (tmp_path / "chunk-stream0-00002.m4s").unlink()
    with pytest.raises(InputError, match=r"00002\.m4s' cannot be read"):
        open_manifest(manifest)


def test_ffmpeg_s_default_keyframes_make_a_video_of_40_s_that_never_stalls(ffmpeg, cli, tmp_path):
    rungs = "-map 0:v -map 0:v -c:v libx264 -preset ultrafast -b:v:0 200k -b:v:1 600k"
    dash = "-f dash -single_file 1 -seg_duration 2 -adaptation_sets id=0,streams=v a.mpd"
    ffmpeg.run(f"-f lavfi -i testsrc2=s=320x180:r=25:d=40 {rungs} {dash}", folder=tmp_path)
    assert open_manifest(tmp_path).ladder.durations_s == (10, 10, 10, 10)
    clients = [{"policy": {"name": "fixed", "rung": 1}, "rate": "1.5mbit"}]
    (tmp_path / "a.json").write_text(json.dumps({"media": {"manifest": "a.mpd"}, "clients": clients}))
    summary = json.loads(cli("run", "a.json", "--engine", "sim", "--json").stdout)
    assert (summary["qoe"], summary["stall_seconds"]) == (pytest.approx(0.6), 0)
    assert any("own timestamps say 10 s" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("form", ["numbers on a timeline", "a list", "an index"])
def test_a_period_that_ends_within_a_segment_loops_there(ffmpeg, clip, tmp_path, form):
    manifest = package(ffmpeg, clip, tmp_path, form)
    manifest.write_text(re.sub(r'(mediaPresentationDuration=)"\S*"', r'\1"PT1.5S"', manifest.read_text()))
    content = open_manifest(manifest)
    assert content.ladder.durations_s == (1.0, 0.5)
    video = content.video_init(0) + b"".join(content.video_segment(0, n) for n in range(4))
    listing = ffmpeg.run("-i pipe:0 -c copy -f framecrc -", data=video).stdout.decode()
    decoded_at = [int(n) for n in re.findall(r"(?m)^0, *(-?\d+),", listing)]
    assert [later - earlier for earlier, later in pairwise(decoded_at)] == [1024] * 29


def test_content_that_starts_late_is_moved_to_zero(ffmpeg, clip, tmp_path):
    manifest = package(ffmpeg, clip, tmp_path, "times")
    late = '<SegmentTimeline><S t="10240" d="10240"/><S d="4096"/></SegmentTimeline>'
    manifest.write_text(
        re.sub("(?s)<SegmentTimeline>.*?</SegmentTimeline>", late, manifest.read_text(), count=2)
    )
    content = open_manifest(manifest)
    video = content.video_init(0) + b"".join(content.video_segment(0, n) for n in range(3))
    listing = ffmpeg.run("-copyts -i pipe:0 -f framecrc -", data=video).stdout.decode()
    assert [int(n) for n in re.findall(r"(?m)^0, *(\d+),", listing)] == list(range(24))


def one_file(ffmpeg, clip, folder, options):
    flags = "-g 10 -sc_threshold 0 -movflags frag_keyframe+empty_moov+default_base_moof+global_sidx+dash"
    ffmpeg.run("-i", clip, *f"{flags} {options} a.mp4".split(), folder=folder)
    rung = '<Representation mimeType="video/mp4" bandwidth="{}"><BaseURL>a.mp4</BaseURL></Representation>'
    rungs = rung.format(1000) + rung.format(2000)
    (folder / "a.mpd").write_text(f"<MPD><Period><AdaptationSet>{rungs}</AdaptationSet></Period></MPD>")
    return folder / "a.mpd"


def test_sound_inside_the_video_track_is_steered_with_it(ffmpeg, clip, tmp_path):
    content = open_manifest(one_file(ffmpeg, clip, tmp_path, "-t 2"))
    stream = content.video_init(1) + b"".join(content.steered_segment(n % 2, n) for n in range(4))
    assert ffmpeg.heights(stream) == [(90, 40)]
    assert b"rror" not in ffmpeg.run("-xerror -i pipe:0 -map 0:a -f null -", data=stream).stderr


def track_ids(data):
    after_flags = [
        box for path in (b"moov/mvex/trex", b"moof/traf/tfhd", b"sidx") for box in mp4.find(data, path)
    ]
    return {*mp4.tracks(data), *(mp4.uint(data, box.body + 4) for box in after_flags)}


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize(
    ("options", "video_id", "ids"),
    [
        (["-an -streamid 0:7", "-an -streamid 0:2"], 2, {2}),
        (["-streamid 0:2 -streamid 1:1", "-streamid 0:1 -streamid 1:2"], 1, {1, 2}),
    ],
)
def test_all_rungs_are_served_with_the_same_track_ids(
    ffmpeg, clip, tmp_path, cache, is_remote, options, video_id, ids
):
    for rung, streams in enumerate(options):
        manifest = one_file(ffmpeg, clip, tmp_path, f"-t 2 -use_stream_ids_as_track_ids 1 {streams}")
        (tmp_path / "a.mp4").rename(tmp_path / f"{rung}.mp4")
    manifest.write_text(manifest.read_text().replace("a.mp4", "0.mp4", 1).replace("a.mp4", "1.mp4"))
    assert mp4.track_handled_by((tmp_path / "0.mp4").read_bytes(), b"vide") != video_id
    with Origin(tmp_path) as origin:
        content = open_blocking(f"{origin.url}a.mpd") if is_remote else open_manifest(manifest)
        steered = [content.steered_segment(n % 2, n) for n in range(4)]
        own = [content.video_init(0), *(content.video_segment(0, n) for n in range(4))]
    assert mp4.track_handled_by(content.video_init(0), b"vide") == video_id
    assert all(track_ids(data) == ids for data in steered + own)
    for stream in ([content.video_init(1), *steered], own):
        assert [at for at, _ in ffmpeg.frames(b"".join(stream))] == pytest.approx(
            [n / 10 for n in range(40)], abs=0.21
        )


def test_encryption_that_the_manifest_does_not_mention_is_refused(ffmpeg, clip, tmp_path):
    keys = f"-an -encryption_scheme cenc-aes-ctr -encryption_key {'0' * 32} -encryption_kid {'1' * 32}"
    with pytest.raises(InputError, match="encrypted content"):
        open_manifest(one_file(ffmpeg, clip, tmp_path, keys))


def test_an_index_may_list_further_indexes(tmp_path):
    def index(*references):
        entries = b"".join(struct.pack(">III", size, ticks, 0) for size, ticks in references)
        return struct.pack(">I4s8xI10xH", 32 + len(entries), b"sidx", 10, len(references)) + entries

    inner = index((100, 20), (200, 20)) + bytes(300)
    (tmp_path / "a.mp4").write_bytes(index((2**31 + len(inner), 40), (50, 5)) + inner + bytes(50))
    rung = (
        '<Representation height="1"><BaseURL>a.mp4</BaseURL><SegmentBase indexRange="0-55"/></Representation>'
    )
    (tmp_path / "a.mpd").write_text(f"<MPD><Period><AdaptationSet>{rung}</AdaptationSet></Period></MPD>")
    ladder = open_manifest(tmp_path).ladder
    assert (ladder.sizes_bytes, ladder.durations_s) == (((100,), (200,), (50,)), (2.0, 2.0, 0.5))


def test_damaged_boxes_give_content_or_our_own_error(ffmpeg, clip, tmp_path):
    manifest = package(ffmpeg, clip, tmp_path, "an index")
    files = {file: file.read_bytes() for file in sorted(tmp_path.glob("*.mp4"))}
    headers = [
        (file, at)
        for file, data in files.items()
        for box in mp4.children(data)
        for at in range(box.start, box.body + 4 if box.kind == b"mdat" else box.end)
    ]

    @given(st.lists(st.tuples(st.sampled_from(headers), st.sampled_from([0, 1, 9, 128, 255])), max_size=30))
    def check(changes):
        damaged = {file: bytearray(data) for file, data in files.items()}
        for (file, at), value in changes:
            damaged[file][at] = value
        for file, data in damaged.items():
            file.write_bytes(data)
        with suppress(InputError):
            content = open_manifest(manifest)
            for rung, n in [(n % 2, n) for n in range(6)]:
                size = len(content.steering_prefix(rung)) + content.ladder.sizes(n)[rung]
                assert len(content.steered_segment(rung, n)) == size
                content.audio_segment(n)

    check()
