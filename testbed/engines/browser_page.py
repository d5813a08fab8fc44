"""One viewer's page in Chromium: serving it, starting its player, and reading its probe and its console.

Pages come from a small server of their own on the browser's loopback, so that loading one takes no airtime.
"""

import asyncio
import mimetypes
import re
import secrets
from collections import deque
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote as quote_url

from aiohttp import web

from abrlab.controller.cell import Group
from abrlab.errors import AbrlabError, InputError, RunError
from abrlab.server.client.probe import ProbeReport, parse_report
from abrlab.server.http.app import listen, origin_of, serving
from abrlab.server.web.npm import PLAYERS, PlayerScript
from abrlab.server.web.routes import FOLDER
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.pages import file_beside
from abrlab.testbed.scenario.schema import Scenario, error_context
from abrlab.textfile import read_text

if TYPE_CHECKING:
    from playwright.async_api import Browser, ConsoleMessage, Error, Page

BROWSER_VARIABLE = "ABRLAB_BROWSER"
_SCRIPT_BYTES = 16 * 2**20
_ANSWER_S = 30.0
_OURS = "/.abrlab/"
_EMPTY_PAGE = '<!doctype html><meta charset="utf-8"><video muted width="320"></video>'
_PLAYS_H264 = """MediaSource.isTypeSupported('video/mp4; codecs="avc1.64001f"')"""
_LOGGED_EXCEPTION = re.compile(r"\b(Type|Reference|Range|Syntax)?Error: (?!Failed to fetch)")


class PlayerSite:
    """The files of one group's player: the user's page with those beside it, or a player known by name."""

    def __init__(self, scenario: Scenario, clients: Clients) -> None:
        self.scenario, self.clients = scenario, clients
        self.own_page = scenario.path(clients.player) if clients.has_own_page else None
        self.script: dict[str, str] | None = None
        if clients.player_script:
            path = scenario.path(clients.player_script)
            with error_context(scenario, self.key("player_script")):
                self.script = {"name": path.name, "text": read_text(path, _SCRIPT_BYTES)}
        self._copy = None if self.own_page else PlayerScript(PLAYERS[clients.player])
        self.library: Path | str | None = None
        """The local copy of the named player, or else why there is none."""
        self.origin = ""
        self.cookie = secrets.token_hex(16)
        """Only our browser has it, so no other program on this machine can read the user's folder."""

    def key(self, name: str) -> str:
        return f"clients.{self.clients.name}.{name}"

    async def fetch_library(self) -> None:
        if self._copy and self.library is None:
            try:
                self.library = await self._copy.script()
            except RunError as error:
                self.library = str(error)

    async def serve(self, stack: AsyncExitStack) -> None:
        app, listener = web.Application(), stack.enter_context(listen("127.0.0.1", 0))
        app.router.add_get("/{path:.*}", self._answer)
        self.origin = origin_of(*listener.getsockname()[:2])
        await stack.enter_async_context(serving(app, listener))

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        if not secrets.compare_digest(ascii(request.cookies.get("abrlab")), ascii(self.cookie)):
            raise web.HTTPForbidden
        if request.path == _OURS:
            return web.Response(text=_EMPTY_PAGE, content_type="text/html")
        if self.own_page:
            file = file_beside(self.own_page, request.path.removeprefix("/"))
        else:
            library = self.library if isinstance(self.library, Path) else None
            file = {f"{_OURS}adapters.js": FOLDER / "adapters.js", f"{_OURS}library.js": library}.get(
                request.path
            )
        if file is None:
            return web.Response(status=204 if request.path == "/favicon.ico" else 404)
        is_script = not self.own_page or request.path.endswith((".js", ".mjs"))
        kind = "text/javascript" if is_script else mimetypes.guess_type(request.path)[0]
        return web.FileResponse(file, headers={"Content-Type": kind or "application/octet-stream"})


@dataclass
class Look:
    """What a page's probe has seen since it was last asked."""

    reports: list[ProbeReport]
    heights: list[tuple[float, float, int]]
    """The first and last playhead of each run of frames, and their height."""
    has_played: bool
    awaits_play: bool
    """It has video to show, and nobody has started it."""


class ViewerPage:
    """It has a browser context of its own, and so its own connections."""

    def __init__(self, site: PlayerSite, page: "Page") -> None:
        self.site, self.page = site, page
        self.thrown: str | None = None
        """The first exception that the page did not catch."""
        self._console: deque[str] = deque(maxlen=3)
        self._loaded_at: float | None = None
        page.on("pageerror", self._note_exception)
        page.on("console", self._note_message)

    @classmethod
    async def open(cls, browser: "Browser", site: PlayerSite, group: Group) -> "ViewerPage":
        """Do all that can be done before the viewer joins."""
        page = await browser.new_page(viewport={"width": 400, "height": 300})
        await page.context.add_cookies([{"name": "abrlab", "value": site.cookie, "url": site.origin}])
        await page.add_init_script(
            "".join((FOLDER / n).read_text("utf-8") for n in ("probe.js", "measure.js"))
        )
        # Chromium's estimate is of this machine's network, and varies. Shaka would take it for the link's.
        await page.add_init_script("delete Navigator.prototype.connection")
        opened = cls(site, page)
        await page.goto(site.origin + _OURS)
        if not await page.evaluate(_PLAYS_H264):
            raise InputError(f"this browser cannot decode H.264; name another in {BROWSER_VARIABLE}")
        if not site.own_page:
            await opened._prepare_player(group)
        return opened

    async def start(self, manifest_url: str) -> None:
        if own := self.site.own_page:
            query = f"?manifest={quote_url(manifest_url, safe='')}"
            await self.page.goto(f"{self.site.origin}/{quote_url(own.name)}{query}", wait_until="commit")
        else:
            await self._evaluate("(url) => abrlabRun.load(url)", manifest_url)

    async def look(self) -> Look | None:
        """None if the page has no video yet."""
        from playwright.async_api import Error

        try:
            seen = await self._evaluate("globalThis.abrlabRun?.look()")
        except Error as error:
            if "context was destroyed" not in error.message:
                raise
            seen = None  # It is between two documents.
        if self._loaded_at is not None and (seen is None or seen["loadedAt"] != self._loaded_at):
            raise self.failure("reloaded or left its page during play, so it cannot be measured")
        if seen is None:
            return None
        if has_played := seen["state"] != "starting":
            self._loaded_at = seen["loadedAt"]
        return Look(list(map(parse_report, seen["reports"])), seen["heights"], has_played, seen["awaitsPlay"])

    @property
    def runs_users_code(self) -> bool:
        return bool(self.site.own_page or self.site.script)

    def failure(self, what: str, key: str | None = None) -> AbrlabError:
        """The error that ends the run. `what` continues a sentence about the player."""
        site, clients = self.site, self.site.clients
        name = clients.player if site.own_page else PLAYERS[clients.player].title
        name += f" with {clients.player_script}" if site.script and not key else ""
        console = [line for line in self._console if line not in what]
        message = f"{name} {what.rstrip('.')}." + (
            f" Its console says: {' | '.join(console)}" if console else ""
        )
        if not (self.runs_users_code or clients.player_settings):
            return RunError(f"{site.key('player')}: {message}")
        try:
            with error_context(
                site.scenario, site.key(key or ("player_script" if site.script else "player"))
            ):
                raise InputError(message)
        except InputError as error:
            return error

    async def close(self) -> None:
        with suppress(Exception):
            await self.page.close()

    async def _prepare_player(self, group: Group) -> None:
        site, clients = self.site, self.site.clients
        player, is_local = PLAYERS[clients.player], isinstance(site.library, Path)
        remote = {"src": player.cdn_url, "integrity": player.integrity}
        config = {
            "name": clients.player,
            "source": {"src": f"{_OURS}library.js"} if is_local else remote,
            "buffers": {
                "bufferS": group.buffer_limit_s,
                "startupS": group.startup_buffer_s,
                "resumeS": group.resume_buffer_s,
                "segmentS": group.ladder.segment_duration_s,
            },
            "settings": clients.player_settings or {},
            "script": site.script,
        }
        step, why = await self._evaluate("(config) => abrlabRun.prepare(config)", config) or (None, "")
        if step == "library" and is_local:
            raise InputError(f"{player.variable}: that script is not {player.title}; name {player.file_name}")
        if step == "library":
            raise InputError(
                f"{player.title} is not available: there is no local copy ({site.library}), "
                f"and {player.cdn_url} did not load; install npm, or name a copy in {player.variable}"
            )
        if step == "player_settings":
            raise self.failure(f"does not accept these settings: {self._brief(why)}", step)
        if step:
            raise self.failure(f"threw {self._brief(why)}")

    async def _evaluate(self, expression: str, argument: Any = None) -> Any:
        try:
            return await asyncio.wait_for(self.page.evaluate(expression, argument), _ANSWER_S)
        except TimeoutError:
            raise self.failure(f"has not answered for {_ANSWER_S:g} s") from None

    def _note_exception(self, error: "Error") -> None:
        if error.name != "AbortError":  # A request or a call of play() that the player cancelled itself.
            self.thrown = self.thrown or self._brief(error.stack or error.message)

    def _note_message(self, message: "ConsoleMessage") -> None:
        if message.type != "error":
            return
        is_about_a_file = message.text.startswith("Failed to load resource")
        self._console.append(self._brief(message.text + (f" {message.location['url']}" * is_about_a_file)))
        if self.site.script and _LOGGED_EXCEPTION.search(message.text):
            self.thrown = self.thrown or self._console[-1]  # dash.js catches what a rule throws, and logs it.

    def _brief(self, text: str) -> str:
        """A message and the first place in its stack, on one line, without the parts of URLs that vary."""
        text = re.sub(r"\?(manifest|CMCD)=[^\s:]*", "", text.replace(f"{self.site.origin}/", ""))
        words = " ".join(text.splitlines()[:2]).split()
        return "".join(filter(str.isprintable, " ".join(words)))[:300]
