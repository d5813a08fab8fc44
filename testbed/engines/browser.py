"""Viewers that are real players: a page of headless Chromium for each, measured by the probe."""

import asyncio
import math
import os
import shutil
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from abrlab import limits
from abrlab.errors import AbrlabError, InputError, RunError, quote
from abrlab.server.http.sessions import Session
from abrlab.server.radio.transports.contract import Transfer
from abrlab.testbed.engines.browser_page import BROWSER_VARIABLE, Look, PlayerSite, ViewerPage
from abrlab.testbed.engines.real_viewers import browser_fields, probe_log, warn_if_given_up
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.scenario.experiment import PlannedViewer

if TYPE_CHECKING:
    from playwright.async_api import Browser, Playwright, Request

MOST_BROWSERS = 64
_FINISH_S = 10.0
_LOOK_EVERY_S = 0.5
_PATIENCE_S = 10.0
"""A page that has not played, and has not waited for the link for this long, will never play."""
_LAST_PATIENCE_S = 3.0
"""The same, when its viewer's time ends sooner."""
_INTO_FRAME_S = 0.002
_NAMES = (
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
)


def find_browser() -> str:
    """The path of a Chromium that Playwright can drive."""
    if find_spec("playwright") is None:
        raise InputError("a browser needs the [browser] extra; in abrlab's folder: pip install '.[browser]'")
    if named := os.environ.get(BROWSER_VARIABLE):
        if not (path := shutil.which(named)):
            raise InputError(f"{BROWSER_VARIABLE}: {named} is not a program; name Chromium or Chrome")
        return path
    for path in filter(None, map(shutil.which, _NAMES)):
        return path
    raise InputError(
        f"there is no Chromium on PATH; install it (apt install chromium), or name it in {BROWSER_VARIABLE}"
    )


async def launch(playwright: "Playwright", path: str) -> "Browser":
    # Ctrl-C is the engine's to handle: it first collects what the pages measured.
    return await playwright.chromium.launch(
        executable_path=path,
        args=["--autoplay-policy=no-user-gesture-required", "--disable-gpu"],
        handle_sigint=False,
        handle_sigterm=False,
    )


class BrowserPool(PlayerPool):
    """Their logs are what the probe measured, with the server's estimate of the stalls beside it."""

    def __init__(self, engine: WallClockEngine, viewers: Sequence[PlannedViewer]) -> None:
        super().__init__(engine, viewers)
        experiment, groups = engine.experiment, {planned.group.name for planned in viewers}
        with experiment.error_context(f"clients.{viewers[0].group.name}.player"):
            limits.check_limit("viewers in browsers", len(viewers), MOST_BROWSERS)
            if not all(experiment.contents[name].playable for name in groups):
                raise InputError(
                    "this video is filler that no browser can play; use media.source or an MP4 manifest"
                )
            self._path = find_browser()
        scenario = experiment.scenario
        self._sites = {c.name: PlayerSite(scenario, c) for c in scenario.clients if c.name in groups}
        self._stack = AsyncExitStack()
        self._viewings: list[Viewing] = []
        self._watching: list[asyncio.Task[None]] = []

    async def fetch_libraries(self) -> None:
        """The part of `get_ready` that may need the internet."""
        for site in self._sites.values():
            await site.fetch_library()

    async def get_ready(self) -> None:
        from playwright.async_api import Error, async_playwright

        await self.fetch_libraries()
        for site in self._sites.values():
            await site.serve(self._stack)
        try:
            browser = await launch(await self._stack.enter_async_context(async_playwright()), self._path)
            for planned in self.viewers:
                page = await ViewerPage.open(browser, self._sites[planned.group.name], planned.group)
                self._viewings.append(Viewing(self.engine, planned, page))
        except Error as error:
            raise RunError(f"{self._path} did not start: {error.message.splitlines()[0]}") from None

    def start(self, epoch: float) -> None:
        self._watching = [asyncio.create_task(viewing.watch()) for viewing in self._viewings]

    async def finish(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*self._watching), _FINISH_S)
        with suppress(Exception):  # A signal to the whole process group has ended it already.
            await self._stack.aclose()  # Playwright closes its browser as it stops.


class Viewing:
    """Follows one viewer's page from its start to its end, and hands in its log."""

    def __init__(self, engine: WallClockEngine, planned: PlannedViewer, page: ViewerPage) -> None:
        self._engine, self._planned, self._page = engine, planned, page
        self._stop_s = planned.stop_s
        self._heights: dict[int, int] = {}
        """By segment."""
        self._hopeful_s = planned.start_s
        """When it last had a reason not to be playing yet."""
        self._open_requests: dict[Request, Transfer] = {}

    async def watch(self) -> None:
        engine, planned = self._engine, self._planned
        try:
            await self._sleep_until(planned.start_s)
            while planned not in engine.browser_sessions and not engine.clock.ended.is_set():
                await asyncio.sleep(engine.clock.slot_s / 4)
            if session := engine.browser_sessions.pop(planned, None):
                if not engine.clock.ended.is_set():
                    self._follow_requests(session)
                    await self._page.start(engine.manifest_url(planned))
                await self._follow(session)
        except AbrlabError as error:
            engine.clock.stop(error)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            engine.clock.stop(RunError(f"the browser failed for viewer {quote(planned.name)}: {cause}"))
        await self._page.close()

    def _follow_requests(self, session: Session) -> None:
        """The browser knows of every attempt. Over a dead packet link, the server sees few of them."""
        engine, page, requests = self._engine, self._page.page, self._open_requests

        def began(request: "Request") -> None:
            if request.url.startswith(f"{engine.origin}/") and not session.has_left:
                path = urlsplit(request.url).path
                requests[request] = Transfer((0,), lambda *_: None, None if "/audio/" in path else 0)
                wanted = f"{path} {request.headers.get('range')}"
                session.timeouts.begin(wanted, requests[request], engine.clock.now_s)

        def arrived(request: "Request") -> None:
            if (transfer := requests.pop(request, None)) and not session.has_left:
                transfer.arrived_s = engine.clock.now_s

        def failed(request: "Request") -> None:
            if requests.pop(request, None) and not session.has_left:
                is_stalled = session.probe.state in ("starting", "stalled")
                session.timeouts.note_drops(requests.values(), engine.clock.now_s, is_stalled)

        page.on("request", began)
        page.on("requestfinished", arrived)
        page.on("requestfailed", failed)

    async def _sleep_until(self, time_s: float) -> None:
        clock = self._engine.clock
        with suppress(TimeoutError):
            await asyncio.wait_for(clock.ended.wait(), max(time_s - clock.now_s, 0.0))

    async def _follow(self, session: Session) -> None:
        engine, clock, is_last = self._engine, self._engine.clock, False
        while not (is_last or session.probe.state == "ended"):
            await self._sleep_until(min(clock.now_s + _LOOK_EVERY_S, self._stop_s))
            is_last = clock.ended.is_set() or clock.now_s >= self._stop_s
            # Once its time is over its requests are refused, and what it throws then is not its fault.
            thrown = self._page.thrown
            look = await self._page.look()
            if look and (look.has_played or look.reports[-1].error or is_last):
                self._take(session, look)
            end_s = min(self._stop_s, engine.recorder.now_s if clock.ended.is_set() else clock.now_s)
            if not (engine.interrupted or clock.failure):
                self._check(session, look, thrown, end_s, _LAST_PATIENCE_S if is_last else _PATIENCE_S)
            self._end_if_given_up(session, end_s)
        self._submit_log(session, min(end_s, session.probe.finished_s or math.inf))

    def _take(self, session: Session, look: Look) -> None:
        for report in look.reports:
            session.add_report(report, self._engine.clock.now_s)
        for *playheads_s, height in look.heights:
            first, last = (session.probe.timeline.segments_in(at_s + _INTO_FRAME_S) for at_s in playheads_s)
            self._heights |= dict.fromkeys(range(first - 1, last), height)

    def _check(
        self, session: Session, look: Look | None, thrown: str | None, now_s: float, patience_s: float
    ) -> None:
        """Raise an error for a page that is at fault. One that the link has starved is scored instead."""
        page, gave_up_s = self._page, session.gave_up_s(now_s)
        if session.timeouts.count(gave_up_s) or session.timeouts.gave_up_s(now_s, is_last_look=True):
            return
        has_played = look is not None and look.has_played
        if thrown and (page.runs_users_code or not has_played):
            raise page.failure(f"threw {thrown}")
        if thrown:
            session.station.cell.warn(f"{page.site.key('player')}: the player threw {thrown}")
        if has_played:
            return
        if gave_up_s is not None and session.probe.error:
            raise page.failure(f"failed before it played: {session.probe.error[1]}")
        if not (look and look.awaits_play):
            is_fetching = self._open_requests or session.station.transfers
            self._hopeful_s = now_s if is_fetching else max(self._hopeful_s, min(session.active_s, now_s))
        if now_s < self._hopeful_s + patience_s:
            return
        if look is None:
            raise page.failure("has no <video> element. Add one to the page itself, not to a frame in it")
        if look.awaits_play:
            raise page.failure("loaded the video but never played it. Set autoplay, or call video.play()")
        if session.segments:
            raise page.failure("fetched the video, but its first <video> element never played")
        advice = ". It must play the URL that it is given as ?manifest=" if page.site.own_page else ""
        raise page.failure(f"never played, and fetched no video{advice}")

    def _end_if_given_up(self, session: Session, now_s: float) -> None:
        """As an emulated viewer does, it stays until the rest of the video would have been played."""
        timeline, probe = session.station.client.player.timeline, session.probe
        if (
            timeline.segment_count is None
            or self._open_requests
            or probe.state not in ("starting", "stalled")
        ):
            return
        if (gave_up_s := session.gave_up_s(now_s)) is not None:
            stalled_s = max([gave_up_s, *(start_s for start_s, _ in probe.stalls(now_s))])
            left_s = timeline.start_s(timeline.segment_count) - probe.playhead_s
            self._stop_s = min(self._stop_s, max(stalled_s + left_s, now_s))
            self._engine.ends_early(self._planned, self._stop_s)

    def _submit_log(self, session: Session, end_s: float) -> None:
        log = probe_log(session, end_s)
        played = [got.segment for got in log.received if got.plays_s < end_s]
        log.extra = {"decoded_heights": list(map(self._heights.get, played))}
        log.extra |= browser_fields(self._engine.recorder, session, end_s)
        warn_if_given_up(session, end_s)
        self._engine.submit_log(self._planned, log)
