import gc
import shutil
import socket
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abrlab.errors import InputError, RunError
from abrlab.media.encode import encoded_content
from abrlab.media.formats.dash_writer import write_mpd
from abrlab.media.ladder import EncodeSettings
from abrlab.media.recipe import Recipe
from abrlab.media.source import SourceVideo, content_digest

SMALL = EncodeSettings((100e3, 200e3))


def whole_rung(content, rung):
    segments = range(content.ladder.segment_count)
    return content.video_init(rung) + b"".join(content.video_segment(rung, n) for n in segments)


def test_the_generated_video_hits_its_bitrates():
    content = encoded_content(None, EncodeSettings())
    ladder = content.ladder
    assert (content.playable, content.has_audio) == (True, True)
    assert ladder.durations_s == (1.0,) * 30
    assert ladder.heights == (240, 360, 480, 720)
    assert [8 * size for size in ladder.mean_sizes_bytes] == pytest.approx(ladder.bitrates_bps, rel=0.05)
    assert tuple(len(content.video_segment(rung, 61)) for rung in range(4)) == ladder.sizes(1)


def test_real_footage_decodes_at_the_steered_rungs(ffmpeg, footage, cache, tmp_path):
    ffmpeg.run("-t 2 -i", footage, "-c", "copy", tmp_path / "bird.mp4")
    content = encoded_content(tmp_path / "bird.mp4", EncodeSettings((300e3, 750e3, 1200e3), 0.5))
    segments = [content.steered_segment(rung, n) for n, rung in enumerate([0, 2, 1, 0])]
    assert [len(each) for each in segments[:2]] == [content.ladder.sizes(0)[0], content.ladder.sizes(1)[2]]
    heights = ffmpeg.heights(content.video_init(2) + b"".join(segments))
    assert heights == [(240, 10), (480, 10), (360, 10), (240, 10)]


def test_picture_and_sound_run_on_past_the_lap(ffmpeg, clip, cache):
    content = encoded_content(clip, SMALL)
    assert content.ladder.durations_s == (1.0, 1.0, 0.4)
    video = content.video_init(1) + b"".join(content.steered_segment(n % 2, n) for n in range(9))
    assert [at for at, _ in ffmpeg.frames(video)] == pytest.approx([n / 10 for n in range(72)])
    sound = ffmpeg.sound(content.audio_init() + b"".join(content.audio_segment(n) for n in range(9)))
    assert all(-1e-9 <= start - end < 0.022 for (_, end), (start, _) in pairwise(sound))
    assert sound[-1][1] == pytest.approx(7.2, abs=0.022)


@pytest.mark.parametrize(
    ("name", "picture", "options", "size", "durations_s"),
    [
        ("portrait.mp4", "90x160:r=10:d=1", "", (90, 160), (1.0,)),
        (
            "odd.mkv",
            "64x48:r=10:d=1",
            "-vf scale=101:75,setsar=1 -c:v ffv1 -pix_fmt yuv444p",
            (100, 74),
            (1.0,),
        ),
        ("deep.mkv", "64x48:r=10:d=1", "-c:v ffv1 -pix_fmt yuv444p10le", (64, 48), (1.0,)),
        ("anamorphic.mp4", "64x48:r=10:d=1", "-vf setsar=2", (128, 48), (1.0,)),
        ("one-frame.mp4", "64x48:r=10:d=0.1", "", (64, 48), (0.1,)),
        ("tiny.mp4", "64x48:r=10:d=1", "-vf scale=2:2,setsar=1", (2, 2), (1.0,)),
        ("ntsc.mp4", "64x48:r=30000/1001:d=1.98", "", (64, 48), (1.0, 1.0)),
        ("variable.mp4", "64x48:r=20:d=2", r"-vf select=lt(n\,5)+gt(n\,30) -fps_mode vfr", (64, 48), (1, 1)),
        ("late-start.ts", "64x48:r=10:d=2", "-c:v libx264 -output_ts_offset 500", (64, 48), (1.0, 1.0)),
        ("moving.gif", "64x48:r=10:d=1", "", (64, 48), (1.0,)),
    ],
)
def test_unusual_silent_sources(ffmpeg, cache, tmp_path, name, picture, options, size, durations_s):
    content = encoded_content(ffmpeg.clip(tmp_path / name, f"s={picture}", options), SMALL)
    assert not content.has_audio
    assert content.ladder.durations_s == pytest.approx(durations_s, abs=0.04)
    assert 'width="{}" height="{}"'.format(*size) in write_mpd(content.presentation, "", steered=True)
    assert [height for height, _ in ffmpeg.heights(whole_rung(content, 1))] == [size[1]]


def test_a_rotated_source_comes_out_upright(ffmpeg, clip, cache, tmp_path):
    ffmpeg.run("-display_rotation 90 -i", clip, "-c", "copy", tmp_path / "phone.mp4")
    content = encoded_content(tmp_path / "phone.mp4", SMALL)
    assert content.ladder.heights[-1] == 160
    assert ffmpeg.heights(whole_rung(content, 1)) == [(160, 24)]


def test_a_source_may_change_size_midway(ffmpeg, cache, tmp_path):
    parts = [
        ffmpeg.clip(tmp_path / f"{size}.h264", f"s={size}:r=25:d=1").read_bytes()
        for size in ("64x48", "128x96")
    ]
    (tmp_path / "both.h264").write_bytes(b"".join(parts))
    assert ffmpeg.heights(whole_rung(encoded_content(tmp_path / "both.h264", SMALL), 1)) == [(48, 50)]


@pytest.mark.parametrize(("picture_s", "sound_s"), [(2, 0.3), (0.02, 1)])
def test_sound_is_padded_or_cut_to_the_picture(ffmpeg, cache, tmp_path, picture_s, sound_s):
    source = ffmpeg.clip(tmp_path / "a.mp4", f"s=64x48:r=50:d={picture_s}", "-ac 6", sound_s)
    content = encoded_content(source, EncodeSettings((100e3,), 2))
    sound = ffmpeg.sound(content.audio_init() + content.audio_segment(0))
    assert sound[-1][1] == pytest.approx(picture_s, abs=0.022)


def test_the_cache_goes_by_content_and_settings_and_encodes_repeat(clip, cache, tmp_path, monkeypatch):
    def stored():
        return {file.relative_to(cache): file.read_bytes() for file in cache.glob("*/**/*.*")}

    calls = []
    encoded_content(clip, SMALL, lambda done, total: calls.append(done / total))
    assert (calls[0], calls[-1], sorted(calls)) == (0, 1, calls)
    first = stored()
    monkeypatch.chdir(tmp_path)
    awkward = shutil.copy(clip, tmp_path / '-y it\'s "a" http:[x];%d é.mp4').relative_to(tmp_path)
    encoded_content(awkward, EncodeSettings((200_000, 100_000), 1), lambda *_: pytest.fail("encoded again"))
    shutil.rmtree(cache)
    encoded_content(awkward, SMALL)
    assert stored() == first
    assert encoded_content(awkward, EncodeSettings((100e3, 200e3), 2)).ladder.durations_s == (2.0, 0.4)


def test_an_encode_stays_in_a_full_cache_while_it_is_served(clip, cache, monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", "1kB")
    served = encoded_content(clip, SMALL)
    encoded_content(clip, EncodeSettings((50e3,)))
    encoded_content(clip, EncodeSettings((60e3,)))
    assert len(list(cache.glob("*/manifest.mpd"))) == 2
    assert len(served.video_segment(1, 2)) == served.ladder.sizes(2)[1]


def test_a_large_file_is_hashed_again_when_it_changes(cache, tmp_path):
    file = tmp_path / "large.mp4"
    file.write_bytes(bytes(5 * 2**20))
    before = content_digest(file)
    assert content_digest(file) == before
    next(cache.parent.glob("source-digests/*/sha256")).write_text("")
    assert content_digest(file) == before
    file.write_bytes(bytes(5 * 2**20) + b"x")
    assert content_digest(file) != before


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:99])])
def test_a_damaged_cache_entry_is_encoded_again_or_named(clip, cache, damage):
    in_use = encoded_content(clip, SMALL)
    ladder = in_use.ladder
    damage(next(cache.glob("*/video/0/1.m4s")))
    with pytest.raises(RunError, match="is damaged; delete that folder"):
        encoded_content(clip, SMALL)
    in_use.cache_lease.release()
    gc.collect()
    assert encoded_content(clip, SMALL).ladder == ladder


def test_a_source_that_changes_while_it_is_encoded_is_not_cached(clip, cache, tmp_path):
    source = shutil.copy(clip, tmp_path / "growing.mp4")

    def append(done, total):
        with source.open("ab") as file:
            file.write(b"\0\0\0\x08free")

    with pytest.raises(InputError, match="changed while it was being encoded"):
        encoded_content(source, SMALL, append)
    assert not list(cache.glob("*/manifest.mpd"))


def test_what_is_not_a_video_gets_one_message(ffmpeg, clip, cache, tmp_path):
    (tmp_path / "text.mp4").write_text("not a video")
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "cut.mp4").write_bytes(clip.read_bytes()[:3000])
    ffmpeg.run("-i", clip, "-vn", tmp_path / "sound.m4a")
    ffmpeg.run("-i", clip, "-frames:v", "1", tmp_path / "cover.png")
    ffmpeg.run("-i sound.m4a -i cover.png -map 0 -map 1 -c:v copy song.mp3", folder=tmp_path)
    expected = dict.fromkeys(["text.mp4", "empty.mp4", "cut.mp4"], "ffmpeg cannot decode this as video")
    expected |= dict.fromkeys(["sound.m4a", "song.mp3"], "this file has sound but no video")
    (tmp_path / "notes.txt").write_text("ffmpeg would draw this text.\n" * 200)
    expected |= dict.fromkeys(["notes.txt", "cover.png"], "this is a playlist, text or a still picture")
    expected |= {"missing.mp4": "no such file", "cache": "this is a folder"}
    for name, message in expected.items():
        with pytest.raises(InputError, match=f"{name}: {message}[^\n]*$"):
            encoded_content(tmp_path / name, SMALL)
    assert not [each for each in cache.iterdir() if each.is_dir()]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"),
        ("a.mp4", "ffconcat version 1.0\nfile {url}\n"),
        (
            "a.mpd",
            '<!-- a comment --><MPD profiles="urn:mpeg:dash:profile:isoff-live:2011">'
            '<Period><AdaptationSet contentType="video"><Representation><BaseURL>{url}</BaseURL>'
            "</Representation></AdaptationSet></Period></MPD>",
        ),
    ],
)
def test_a_playlist_is_refused_without_a_connection(cache, tmp_path, name, text):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (tmp_path / name).write_text(text.format(url=f"http://127.0.0.1:{listener.getsockname()[1]}/a.ts"))
        with pytest.raises(InputError, match="this is a playlist"):
            encoded_content(tmp_path / name, SMALL)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@given(st.integers(1, 4000), st.integers(1, 4000), st.sets(st.integers(10, 50_000), min_size=1, max_size=64))
def test_rungs_have_even_sizes_that_rise_where_the_source_allows(width, height, rates_kbps):
    source = SourceVideo(None, width, height, Fraction(25), 1.0, False)
    sizes = Recipe(source, EncodeSettings(tuple(1000 * rate for rate in rates_kbps))).picture_sizes
    assert all(side >= 2 and side % 2 == 0 for size in sizes for side in size)
    assert min(sizes[-1]) <= max(min(width, height), 2)
    if min(width, height) >= 2 * len(sizes):
        assert all(lower < higher for (_, lower), (_, higher) in pairwise(sizes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((),), "at least one"),
        (((1e5, 1e5),), "named twice"),
        (((5.0,),), "cannot be encoded"),
        (((1e5,), 0), "segment duration"),
        (((1e5,), float("nan")), "segment duration"),
    ],
)
def test_wrong_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        EncodeSettings(*arguments)
