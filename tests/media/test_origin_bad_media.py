"""An origin that answers 200 or 206 with something other than the media that was asked for."""

import json
import re
import zlib
from random import Random

import pytest
from bare_server import bare_server
from origins import Origin, answer, open_blocking
from small_cells import fixed

from abrlab.cache import add_entry, cache_entries
from abrlab.errors import InputError
from abrlab.media.formats import integrity, mp4
from abrlab.media.manifest import open_manifest
from abrlab.media.store import Unavailable
from abrlab.storage import fingerprint

SECOND = "chunk-stream1-00002.m4s"
JSON = b'{"error":"token expired"}'
SPOILERS = {
    "JSON": lambda data: JSON,
    "HTML": lambda data: b"<html><body>Please log in</body></html>",
    "text": lambda data: b"Gateway error, try again later\n" * 20,
    "zeros": lambda data: bytes(len(data)),
    "noise": lambda data: Random(1).randbytes(len(data)),
    "zeros in the second half": lambda data: data[: len(data) // 2].ljust(len(data), b"\0"),
    "the first box": lambda data: data[: next(mp4.children(data)).end],
    "half": lambda data: data[: len(data) // 2],
}


def opened(origin):
    return open_blocking(f"{origin.url}a.mpd")


def spoiled(spoil, status=None):
    """A range gets 206 and a fitting Content-Range, unless `status` says otherwise."""

    def respond(request):
        data, headers = request.file.read_bytes(), {"ETag": f'"{request.file.stat().st_mtime}"'}
        if status is None and (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers["Range"] or "")):
            part = data[int(wanted[1]) : int(wanted[2]) + 1]
            stated = f"bytes {wanted[1]}-{int(wanted[1]) + len(part) - 1}/{len(data)}"
            request.reply(206, spoil(part).ljust(len(part))[: len(part)], Content_Range=stated, **headers)
        else:
            request.reply(200, spoil(data), **headers)

    return respond


def spoil_all(origin, fault, times):
    origin.faults = {file.name: [fault] * times for file in origin.folder.glob("*stream*")}


@pytest.mark.parametrize(
    ("form", "status"), [("numbers on a timeline", 200), ("byte ranges", None), ("an index", 200)]
)
@pytest.mark.parametrize("kind", SPOILERS)
def test_a_bad_segment_is_retried_and_never_cached(origin, kind, status):
    content, local = opened(origin), open_manifest(origin.folder)
    spoil_all(origin, spoiled(SPOILERS[kind], status), 5)
    is_cut_range = status is None and kind == "half"  # Padded, that is a segment with other pictures.
    for fetch in (
        () if is_cut_range else (lambda: content.video_segment(0, 2), lambda: content.audio_segment(2))
    ):
        with pytest.raises(Unavailable):
            fetch()
    assert cache_entries() == []
    spoil_all(origin, spoiled(SPOILERS["JSON"], status), 1)
    assert content.video_segment(0, 2) == local.video_segment(0, 2)
    assert content.audio_segment(2) == local.audio_segment(2)


@pytest.mark.parametrize(
    ("form", "status"),
    [("numbers without a timeline", 200), ("byte ranges", None), ("an index", None), ("an index", 200)],
)
@pytest.mark.parametrize("kind", ["JSON", "text", "zeros", "noise", "the first box"])
def test_a_bad_initialisation_segment_or_index_is_retried(origin, kind, status):
    local = open_manifest(origin.folder)
    spoil_all(origin, spoiled(SPOILERS[kind], status), 99)
    with pytest.raises(InputError, match=r"stream\d"):
        opened(origin)
    spoil_all(origin, spoiled(SPOILERS[kind], status), 1)
    content = opened(origin)
    assert content.ladder.durations_s == local.ladder.durations_s
    assert content.steered_segment(0, 1) == local.steered_segment(0, 1)
    assert not any("Range" in warning for warning in content.warnings)


@pytest.mark.parametrize("kind", ["JSON", "zeros", "half"])
def test_a_bad_manifest_is_retried(origin, kind):
    origin.faults["a.mpd"] = [spoiled(SPOILERS[kind])]
    assert opened(origin).ladder.segment_count == 3


def test_a_cut_at_any_byte_is_noticed(origin):
    init, segment = ((origin.folder / name).read_bytes() for name in ("init-stream1.m4s", SECOND))
    for data, check in (
        (init, integrity.check_init),
        (segment, lambda cut: integrity.check_segment(cut, init)),
    ):
        check(data)
        for end in range(len(data)):
            with pytest.raises(integrity.BadMedia):
                check(data[:end])


@pytest.mark.parametrize("form", ["chunks", "chunks without a timeline"])
@pytest.mark.parametrize(("segment", "states_length"), [(0, True), (1, True), (1, False), (2, False)])
def test_a_cut_between_two_chunks_is_noticed(origin, segment, states_length):
    content, name = opened(origin), f"chunk-stream1-0000{segment + 1}.m4s"
    data = (origin.folder / name).read_bytes()
    ends = [box.end for box in mp4.find(data, b"mdat")[:-1]]
    assert ends
    for end in ends:
        origin.faults[name] = [answer(200, data[:end], Content_Length=end if states_length else None)] * 5
        with pytest.raises(Unavailable, match="cut short"):
            content.video_segment(0, segment)
    assert content.video_segment(0, segment) == data


@pytest.mark.parametrize("other", ["init-stream1.m4s", "chunk-stream1-00001.m4s", "chunk-stream2-00002.m4s"])
def test_another_file_of_the_film_is_refused(origin, other):
    content = opened(origin)
    origin.faults[SECOND] = [answer(200, (origin.folder / other).read_bytes())] * 5
    with pytest.raises(Unavailable, match=r"initialisation segment instead|timestamps"):
        content.video_segment(0, 1)


def test_segments_that_differ_from_the_manifest_s_times_are_accepted(origin):
    manifest = origin.folder / "a.mpd"
    manifest.write_text(manifest.read_text().replace('d="10240"', 'd="12000"').replace("PT2.4S", "PT2.8S"))
    content = opened(origin)
    assert content.ladder.durations_s[1] > 1.1
    assert all(content.video_segment(0, segment) for segment in range(3))


@pytest.mark.parametrize("container", ["webm", "ts"])
def test_other_containers_are_checked_too(ffmpeg, clip, tmp_path, cache, container):
    if container == "webm":
        options = (
            "-c:v libvpx -f dash -seg_duration 1 -dash_segment_type webm -media_seg_name $Number$.webm a.mpd"
        )
    else:
        options = "-sc_threshold 0 -f segment -segment_time 1 -segment_start_number 1 %d.ts"
        (tmp_path / "a.mpd").write_text(
            '<MPD mediaPresentationDuration="PT2S"><Period><AdaptationSet mimeType="video/mp2t">'
            '<SegmentTemplate media="$Number$.ts" duration="1"/><Representation bandwidth="9000"/>'
            "</AdaptationSet></Period></MPD>"
        )
    ffmpeg.run("-i", clip, *f"-an -g 10 {options}".split(), folder=tmp_path)
    data = (tmp_path / f"2.{container}").read_bytes()
    with Origin(tmp_path) as origin:
        content = opened(origin)
        origin.faults[f"2.{container}"] = [answer(200, bad) for bad in (JSON, data[:-7])]
        assert content.video_segment(0, 1) == data


def test_what_an_earlier_release_cached_is_not_used(origin):
    def as_it_was_stored(draft):
        version = [f'"{(origin.folder / SECOND).stat().st_mtime}"', "", len(JSON)]
        (draft / "body").write_bytes(JSON)
        (draft / "label.json").write_text(json.dumps([version, len(JSON), zlib.crc32(JSON)]))

    add_entry("origin", fingerprint(origin.url + SECOND, None, 0), as_it_was_stored)
    assert opened(origin).video_segment(0, 1) == (origin.folder / SECOND).read_bytes()


async def test_a_viewer_gets_502_instead_of_the_bad_segment(origin):
    origin.faults[SECOND] = [answer(200, JSON)] * 5
    media = {"origin": f"{origin.url}a.mpd"}
    async with bare_server(origin.folder.parent, {"policy": fixed(0)}, {}, media=media) as server:
        home = await server.new_viewer()
        assert [(await server.fetch(f"{home}steered/1.m4s"))[0].status for _ in range(2)] == [502, 200]
        assert any("sends JSON instead of media" in warning for warning in server.hub.cell.warnings)
