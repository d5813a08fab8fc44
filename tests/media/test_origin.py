"""Reading an origin: what is fetched, what is kept, and what a failure costs."""

import asyncio
import os
import re
import shutil
import threading
import time
from contextlib import asynccontextmanager
from functools import partial

import pytest
from bare_server import eventually
from origins import Origin, answer, held_until, open_blocking
from packaged import FORMS
from small_cells import wait_for

from abrlab.cache import add_entry, cache_entries
from abrlab.errors import InputError
from abrlab.media.formats.dash_writer import write_mpd
from abrlab.media.manifest import open_manifest
from abrlab.media.store import Unavailable

SECOND = "chunk-stream1-00002.m4s"
"""Segment 1 of rung 0."""
ONE_FILE = ("byte ranges", "an index")


def opened(origin, **options):
    return open_blocking(f"{origin.url}a.mpd", **options)


@asynccontextmanager
async def aclosing_content(content):
    try:
        yield
    finally:
        await content.close()


def with_base_urls(origin, *urls):
    manifest = origin.folder / "a.mpd"
    bases = "".join(f"<BaseURL>{url}</BaseURL>" for url in urls)
    manifest.write_text(manifest.read_text().replace("<Period", f"{bases}<Period"))


def everything(content):
    video = [content.steered_segment(rung, segment) for rung in range(2) for segment in range(4)]
    return (
        video,
        [content.audio_segment(n) for n in range(4)],
        write_mpd(content.presentation, "/", steered=False),
    )


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("HEVC", "delimiters")])
@pytest.mark.parametrize("takes_ranges", [True, False])
def test_each_form_gives_what_it_gives_from_disk(origin, form, takes_ranges):
    origin.takes_ranges = takes_ranges
    remote, local = opened(origin), open_manifest(origin.folder)
    assert everything(remote) == everything(local)
    assert remote.ladder.durations_s == local.ladder.durations_s
    estimates = ((6250, 25_000), (6250, 25_000), (2500, 10_000))
    assert remote.ladder.sizes_bytes == (local.ladder.sizes_bytes if form in ONE_FILE else estimates)
    assert any("estimated" in warning for warning in remote.warnings) == (form not in ONE_FILE)
    assert any("ignores Range" in warning for warning in remote.warnings) == (
        form in ONE_FILE and not takes_ranges
    )


def test_opening_fetches_no_segment(origin):
    opened(origin).with_audio()
    assert sorted(name for name, _ in origin.asked) == ["a.mpd", *(f"init-stream{n}.m4s" for n in range(3))]


@pytest.mark.parametrize("options", ["-use_timeline 0", "-use_template 0", "-single_file 1 -global_sidx 1"])
def test_opening_a_long_film_reads_little_of_it(ffmpeg, tmp_path, cache, options):
    noise = "-f lavfi -i color=size=64x36:rate=5:duration=200,noise=alls=80:allf=t -preset ultrafast -g 5"
    ffmpeg.run(f"{noise} -b:v 80k {options} -seg_duration 1 -f dash a.mpd", folder=tmp_path)
    with Origin(tmp_path) as origin:
        assert opened(origin).ladder.segment_count == 200
    assert len(origin.asked) < 10
    assert origin.sent_bytes < 0.1 * sum(file.stat().st_size for file in tmp_path.glob("*stream*"))


async def test_all_who_want_a_segment_share_one_fetch_on_every_loop(origin):
    content, go_on = opened(origin), threading.Event()
    origin.faults[SECOND] = [held_until(go_on)]
    async with aclosing_content(content):
        wanted = [
            content.fetch(part, 0, n) for part in ("video", "steered") for n in (1, 4) for _ in range(20)
        ]
        assert await content.fetch("video", 1, 1)  # Another is not held up.
        go_on.set()
        assert len(set(await asyncio.gather(*wanted))) == 4
        assert await content.fetch("video", 0, 7)
    assert origin.times_asked(SECOND) == 1


async def test_waiting_fetches_take_no_threads_are_limited_and_end_on_closing(origin, monkeypatch):
    monkeypatch.setattr("abrlab.media.origin.fetcher.FETCHES_AT_ONCE", 100)
    content, go_on = opened(origin), threading.Event()
    origin.faults[SECOND] = [held_until(go_on)]
    threads, tasks = threading.active_count(), asyncio.all_tasks()
    async with aclosing_content(content):
        *waiting, refused = [content.fetch("video", 0, 1 + 3 * loop) for loop in range(101)]
        with pytest.raises(Unavailable, match="limit of 100 fetches at once"):
            await refused
        await eventually(lambda: origin.times_asked(SECOND))
        assert threading.active_count() < threads + 10
    go_on.set()
    assert all(fetch.cancelled() for fetch in waiting)
    assert asyncio.all_tasks() == tasks


def test_a_later_run_asks_only_whether_its_copy_still_holds(origin):
    first = opened(origin).video_segment(0, 1)
    content, origin.sent_bytes = opened(origin), 0
    assert (content.video_segment(0, 1), origin.sent_bytes) == (first, 0)
    shutil.copyfile(origin.folder / "chunk-stream0-00002.m4s", origin.folder / SECOND)
    assert opened(origin).video_segment(0, 1) == (origin.folder / SECOND).read_bytes() != first


def test_a_damaged_copy_is_fetched_again(origin, cache):
    first = opened(origin).video_segment(0, 1)
    [body] = cache.parent.glob("origin/*/body")
    body.write_bytes(bytes(len(first)))
    assert opened(origin).video_segment(0, 1) == first


def test_the_cache_keeps_to_its_limit(origin, monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE_LIMIT", "30kB")
    assert everything(opened(origin)) == everything(open_manifest(origin.folder))
    assert origin.sent_bytes > 60_000
    wait_for(lambda: sum(entry.size_bytes for entry in cache_entries()) <= 30_000)


def cut(request):
    body = request.file.read_bytes()
    request.reply(200, body[:999], Content_Length=len(body))


def cut_with_no_length(request):
    request.reply(200, request.file.read_bytes()[:999], Content_Length=None)


FAULTS = {
    "answers 404 Not Found": (answer(404), 2),
    "answers 503": (answer(503), 5),
    "reply was cut short": (cut, 5),
    "segment is cut short": (cut_with_no_length, 5),
    "hung up": (lambda request: None, 5),
    "is empty": (answer(200), 5),
    "web page": (answer(200, b"<html>Please log in", Content_Type="text/html"), 2),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_fault_is_tried_again_within_limits_and_nothing_of_it_is_kept(origin, reason):
    content, (fault, tries) = opened(origin), FAULTS[reason]
    origin.faults[SECOND] = [fault] * 20
    with pytest.raises(Unavailable, match=f"{SECOND}: .*{reason}"):
        content.video_segment(0, 1)
    assert tries <= origin.times_asked(SECOND) <= 2 * tries  # aiohttp itself asks again after a hang-up.
    assert cache_entries() == []
    origin.faults[SECOND] = [fault]
    assert content.video_segment(0, 1) == (origin.folder / SECOND).read_bytes()


def trickle(request):
    request.reply(200, Content_Length=10**6)
    for _ in range(1000):
        request.wfile.write(b"x")
        time.sleep(0.02)


@pytest.mark.parametrize("fault", [trickle, lambda request: time.sleep(20)])
def test_a_slow_origin_is_given_up(origin, fault):
    content = opened(origin, timeout_s=1.5)
    origin.faults[SECOND] = [fault] * 5
    with pytest.raises(Unavailable, match="too slow"):
        content.video_segment(0, 1)


@pytest.mark.parametrize("form", ["an index"])
def test_another_range_than_was_asked_for_is_refused(origin):
    content = opened(origin)
    origin.faults["a-stream1.mp4"] = [answer(206, bytes(10), Content_Range="bytes 0-9/10")] * 2
    with pytest.raises(Unavailable, match="another range"):
        content.video_segment(0, 1)


@pytest.mark.parametrize("form", ["numbers on a timeline", "an index"])
def test_other_content_is_not_mixed_in_but_a_new_copy_of_the_same_is_taken(origin, form):
    content, local = opened(origin), open_manifest(origin.folder)

    def touch_all(ahead_s):
        for file in origin.folder.iterdir():
            os.utime(file, (time.time() + ahead_s,) * 2)

    touch_all(10)
    assert content.video_segment(0, 0) == local.video_segment(0, 0)
    for file in origin.folder.glob("*stream0*"):
        shutil.copyfile(file, file.with_name(file.name.replace("stream0", "stream1")))
    touch_all(20)
    with pytest.raises(Unavailable, match="content has changed"):
        content.video_segment(0, 1)


def test_a_mirror_takes_over_and_is_then_asked_first(origin):
    with Origin(origin.folder) as mirror:
        with_base_urls(origin, origin.url, mirror.url)
        content = opened(origin, other_hosts=[mirror.site])
        origin.faults[SECOND] = [answer(500)] * 20
        assert content.video_segment(0, 1) == (origin.folder / SECOND).read_bytes()
        content.video_segment(0, 2)
    assert [name for name, _ in mirror.asked] == [SECOND, "chunk-stream1-00003.m4s"]
    assert origin.times_asked(SECOND) == 1


def test_urls_start_where_the_manifest_was_redirected_to(origin):
    shutil.copytree(origin.folder, origin.folder / "é film")
    origin.faults["short"] = [answer(302, Location="/%C3%A9%20film/a.mpd")]
    assert open_blocking(f"{origin.url}short").video_segment(0, 1)
    assert origin.asked[-1][0] == f"é film/{SECOND}"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (answer(404), "answers 404"),
        (answer(401), "write the user and password"),
        (answer(200, b"<!doctype html>", Content_Type="text/html"), "this is a web page"),
        (answer(200, b"#EXTM3U\n"), "HLS"),
        (answer(200, Content_Length=2**30), "past the limit"),
        (answer(302, Location="a.mpd"), "redirected past the limit"),
    ],
)
def test_a_manifest_that_cannot_be_had_is_named(origin, fault, message):
    origin.faults["a.mpd"] = [fault] * 20
    with pytest.raises(InputError, match=f"{re.escape(origin.url)}a.mpd: .*{message}"):
        opened(origin)


@pytest.fixture
def clock(monkeypatch):
    """The client's pauses take no time, and are added up."""

    class Clock:
        slept_s = 0

        def monotonic(self):
            return time.monotonic() + self.slept_s

        async def sleep(self, seconds):
            self.slept_s += seconds

    fake = Clock()
    monkeypatch.setattr("abrlab.media.origin.client.monotonic", fake.monotonic)
    monkeypatch.setattr("abrlab.media.origin.client.sleep", fake.sleep)
    return fake


def in_two_seconds(request, form):
    """On a server whose clock is an hour slow."""
    now_s = time.time() - 3600
    request.send_response_only(503)
    request.send_header("Date", request.date_time_string(now_s))
    request.send_header("Retry-After", form(request, now_s + 2))
    request.end_headers()


@pytest.mark.parametrize(
    ("faults", "wait_s"),
    [
        ([answer(429, Retry_After=5)], 5),
        ([answer(503, Retry_After=1)] * 8, 8),
        ([partial(in_two_seconds, form=lambda request, at_s: request.date_time_string(at_s))], 2),
        ([partial(in_two_seconds, form=lambda request, at_s: time.asctime(time.gmtime(at_s)))], 2),
        ([answer(429, Retry_After="soon")], 0),
    ],
)
def test_retry_after_is_obeyed(origin, clock, faults, wait_s):
    origin.faults = {"a.mpd": list(faults), SECOND: list(faults)}
    assert opened(origin).video_segment(0, 1) == (origin.folder / SECOND).read_bytes()
    assert clock.slept_s == pytest.approx(2 * wait_s, abs=0.5)


def test_a_wait_past_the_timeout_fails_at_once_and_is_still_obeyed(origin, clock):
    content = opened(origin)
    origin.faults[SECOND] = [answer(429, Retry_After=30)]
    for _ in range(2):
        with pytest.raises(Unavailable, match="a wait of 30 s; raise origin_timeout"):
            content.video_segment(0, 1)
    assert (clock.slept_s, origin.times_asked(SECOND)) == (0, 1)
    assert content.video_segment(0, 2)
    clock.slept_s += 15
    assert content.video_segment(0, 1)
    assert clock.slept_s > 29


def test_a_date_is_not_trusted_after_the_film_was_replaced_by_an_older_one(origin):
    def by_date(request):
        modified = request.date_time_string(request.file.stat().st_mtime)
        request.reply(304) if request.headers["If-Modified-Since"] else request.reply(
            200, request.file.read_bytes(), Last_Modified=modified
        )

    def fetch(modified_s):
        for file in origin.folder.iterdir():
            os.utime(file, (modified_s, modified_s))
        origin.faults[SECOND] = [by_date]
        return opened(origin).video_segment(0, 1)

    first = fetch(2e6)
    assert fetch(2e6) == first
    assert origin.asked[-1][1]["If-Modified-Since"]
    (origin.folder / SECOND).write_bytes(other := first[:-1] + b"!")
    assert fetch(1e6) == other != first


async def test_a_slow_disk_does_not_delay_a_segment_or_repeat_its_fetch(origin, monkeypatch):
    content, go_on = opened(origin), threading.Event()
    monkeypatch.setattr(
        "abrlab.media.origin.fetcher.add_entry", lambda *entry: go_on.wait(60) and add_entry(*entry)
    )
    async with aclosing_content(content):
        assert all([await content.fetch("video", 0, segment) for segment in (1, 4)])
        assert (origin.times_asked(SECOND), cache_entries()) == (1, [])
        go_on.set()
    assert len(cache_entries()) == 1
