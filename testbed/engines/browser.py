"""`player = "dashjs"`: a page of headless Chromium for each viewer."""

import asyncio
import os
import shutil
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from abrlab import limits
from abrlab.errors import InputError, RunError, quote
from abrlab.server.client.probe import parse_report
from abrlab.server.web.npm import DASHJS, DASHJS_VARIABLE, Dashjs
from abrlab.server.web.routes import FOLDER
from abrlab.testbed.engines.real_viewers import browser_fields, probe_log
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.results.playback_log import NEVER_S
from abrlab.testbed.scenario.experiment import PlannedViewer

if TYPE_CHECKING:
    from playwright.async_api import Browser, Page, Playwright

BROWSER_VARIABLE = "ABRLAB_BROWSER"
_NAMES = (
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
)
_IMPORT = """async (sources) => {
  const urls = sources.map((source) => URL.createObjectURL(new Blob([source], { type: "text/javascript" })));
  window.abrlab = Object.assign({}, ...(await Promise.all(urls.map((url) => import(url)))));
}"""
_PLAYS_H264 = """MediaSource.isTypeSupported('video/mp4; codecs="avc1.64001f"')"""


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


async def dashjs_source(dashjs: Dashjs) -> bytes | str:
    """The local copy, or else why there is none."""
    try:
        return (await dashjs.script()).read_bytes()
    except RunError as error:
        return str(error)


async def prepare_page(page: "Page", origin: str, source: bytes | str) -> None:
    """Make it a page of the server's origin, in which `abrlab.watch` can be called."""
    from playwright.async_api import Error

    await page.goto(f"{origin}/healthz")
    if not await page.evaluate(_PLAYS_H264):
        raise InputError(f"this browser cannot decode H.264; name another in {BROWSER_VARIABLE}")
    await page.evaluate(
        _IMPORT, [(FOLDER / name).read_text("utf-8") for name in ("probe.js", "adapters.js", "measure.js")]
    )
    if isinstance(source, bytes):
        await page.add_script_tag(content=source.decode(errors="replace"))
        if not await page.evaluate("'dashjs' in window"):
            raise InputError(f"{DASHJS_VARIABLE}: that script is not dash.js; name dash.all.min.js")
        return
    try:
        await page.evaluate(
            "(s) => abrlab.loadScript('dashjs', s)", {"src": DASHJS.cdn_url, "integrity": DASHJS.integrity}
        )
    except Error:
        raise InputError(
            f"dash.js is not available: there is no local copy ({source}), "
            f"and {DASHJS.cdn_url} did not load; "
            f"install npm, or name a copy in {DASHJS_VARIABLE}"
        ) from None


if TYPE_CHECKING:
    from playwright.async_api import Page

MOST_BROWSERS = 64
_FINISH_S = 10.0


class BrowserPool(PlayerPool):
    """Their logs are what the browser measured, with the server's own view of the stalls beside it."""

    def __init__(self, engine: WallClockEngine, viewers: Sequence[PlannedViewer]) -> None:
        super().__init__(engine, viewers)
        with engine.experiment.error_context(f"clients.{viewers[0].group.name}.player"):
            limits.check_limit("viewers in browsers", len(viewers), MOST_BROWSERS)
            if not all(engine.experiment.contents[planned.group.name].playable for planned in viewers):
                raise InputError(
                    "this video is filler that no browser can play; use media.source or an MP4 manifest"
                )
            self._path = find_browser()
        self._dashjs = Dashjs()
        self._stack = AsyncExitStack()
        self._pages: dict[PlannedViewer, Page] = {}
        self._watching: list[asyncio.Task[None]] = []

    async def get_ready(self) -> None:
        from playwright.async_api import Error, async_playwright

        source = await dashjs_source(self._dashjs)
        try:
            browser = await launch(await self._stack.enter_async_context(async_playwright()), self._path)
            for planned in self.viewers:
                # Each gets a context of its own, and so its own connections.
                self._pages[planned] = await browser.new_page(viewport={"width": 400, "height": 300})
                await prepare_page(self._pages[planned], self.engine.origin, source)
        except Error as error:
            raise RunError(f"{self._path} did not start: {error.message.splitlines()[0]}") from None

    def start(self, epoch: float) -> None:
        epoch_ms = 1000 * (time.time() + epoch - time.monotonic())
        self._watching = [asyncio.create_task(self._watch(planned, epoch_ms)) for planned in self.viewers]

    async def finish(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FINISH_S):
                ending = [page.evaluate("window.finish?.()") for page in self._pages.values()]
                await asyncio.gather(*ending, *self._watching, return_exceptions=True)
        with suppress(Exception):  # A signal to the whole process group has ended it already.
            await self._stack.aclose()  # Playwright closes its browser as it stops.

    async def _watch(self, planned: PlannedViewer, epoch_ms: float) -> None:
        engine, page = self.engine, self._pages[planned]
        config = {
            "manifestUrl": engine.manifest_url(planned),
            "bufferS": planned.group.buffer_limit_s,
            "startupS": planned.group.startup_buffer_s,
            "epochMs": epoch_ms,
            "startS": planned.start_s,
            "stopS": planned.stop_s,
        }
        try:
            told = await page.evaluate("(config) => abrlab.watch(abrlab.ADAPTERS, config)", config)
            failure = told["failure"]
        except Exception as error:
            failure = str(error).splitlines()[0]
        try:
            if failure:
                raise RunError(f"dash.js failed for viewer {quote(planned.name)}: {failure}")
            self._submit_log(planned, told)
        except Exception as error:
            engine.clock.stop(error)
        with suppress(Exception):
            await page.close()

    def _submit_log(self, planned: PlannedViewer, told: dict[str, Any]) -> None:
        engine = self.engine
        if (session := engine.browser_sessions.pop(planned, None)) is None:  # The run ended before it joined.
            return
        for report in told["reports"]:
            session.add_report(parse_report(report), engine.clock.now_s)
        end_s = min(planned.stop_s, session.probe.finished_s or engine.recorder.now_s)
        log, timeline = probe_log(session, end_s), session.probe.timeline
        heights = {
            segment: height
            for first_s, last_s, height in told["heights"]
            for segment in range(
                timeline.segments_in(first_s + 0.002) - 1, timeline.segments_in(last_s + 0.002)
            )
        }
        played = [got.segment for got in log.received if got.plays_s < min(end_s, NEVER_S)]
        log.extra = {"decoded_heights": list(map(heights.get, played))}
        log.extra |= browser_fields(engine.recorder, session, end_s)
        engine.submit_log(planned, log)
