"""The dashboard's routes: its files, its controls, its fixed set-up, and the state that it polls."""

import asyncio
import gzip
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web

from abrlab.errors import InputError, RunError
from abrlab.server.http.routes import json_body, manifest_path
from abrlab.server.http.sessions import Session
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.web.controls import OWN_LINK, Controls, Refused, label
from abrlab.server.web.guard import Guard
from abrlab.server.web.npm import DASHJS, Dashjs

_ID_LENGTH = 10
"""Of a token: enough for a page to find its own viewer, and too little to act as another."""


def describe_setup(name: str, controls: Controls) -> dict[str, Any]:
    hub, cell = controls.hub, controls.hub.cell
    return {
        "name": name,
        "playable": all(content.playable for content in hub.contents.values()),
        "table_links": cell.groups[0].table is not None,
        "channels": cell.channels,
        "power_budget": cell.power_budget,
        "load_size": controls.load.size,
        "dashjs": {"cdn_url": DASHJS.cdn_url, "integrity": DASHJS.integrity},
        "policies": controls.policies.descriptions,
        "schedulers": controls.schedulers.descriptions,
        "profiles": {OWN_LINK: "The loss and fading that the scenario gives this group."}
        | {name: profile.explanation for name, profile in PROFILES.items()},
        "groups": [
            {
                "name": group.name,
                "real": not hub.access_point.transports[group.name].is_emulated,
                "buffer_limit_s": group.buffer_limit_s,
                "startup_buffer_s": group.startup_buffer_s,
                "bitrates_kbps": [round(rate_bps / 1000) for rate_bps in group.ladder.bitrates_bps],
                "heights": group.ladder.heights,
                "steered_url": manifest_path(group, steered=True),
                "manifest_url": manifest_path(group, steered=False),
            }
            for group in cell.groups
        ],
    }


def describe_state(controls: Controls) -> dict[str, Any]:
    hub, access_point = controls.hub, controls.hub.access_point
    now_s, viewers = hub.clock.now_s, []
    capacities_bps = (transport.capacity_bps for transport in access_point.transports.values())
    for session in list(hub.sessions.values()):
        viewers.append(_describe_viewer(session, now_s))
        hub.clock.poll()  # Describing many viewers takes longer than a slot.
    return {
        "now_s": now_s,
        "channels": hub.cell.channels,
        "capacity_bps": next((round(bps) for bps in capacities_bps if bps is not None), None),
        "airtime_s": access_point.airtime_s,
        "energy": access_point.energy,
        "airtime_price": hub.cell.airtime_price,
        "power_price": hub.cell.power_price,
        "late_p99_ms": 1000 * hub.clock.timing.p99_s,
        "timing_fault": hub.clock.timing.fault,
        "warnings": hub.cell.warnings,
        "scheduler": label(access_point.scheduler_plugin),
        "load": controls.load.wanted,
        "last_failure": controls.last_failure,
        "groups": [
            {"name": name, "policy": label(plugin), "profile": controls.profiles.get(name)}
            for name, plugin in access_point.policies.items()
        ],
        "viewers": viewers,
    }


def _describe_viewer(session: Session, now_s: float) -> dict[str, Any]:
    station, viewer, stalls = session.station, session.station.viewer, session.stalls(now_s)
    gave_up_s = session.gave_up_s(now_s)
    return {
        "id": session.token[:_ID_LENGTH],
        "name": viewer.name,
        "group": viewer.group.name,
        "policy": label(station.client.steering.plugin) if viewer.steered else "player",
        "emulated": session.emulated,
        "measured_by": "player" if session.emulated else session.measured_by,
        "estimated": session.measured_by == "estimate",
        "status": _status(session, now_s) if gave_up_s is None else "gave up",
        "buffer_s": round(session.buffer_s, 2),
        "qoe": session.score and session.score["qoe"],
        "score": session.score,
        "playing_rung": session.probe.playing_rung if session.has_probe else None,
        "timeouts": session.timeouts.count(gave_up_s),
        "rung": viewer.last_rung,
        "link_rate_bps": round(viewer.link_rate_bps),
        "segments": session.segments,
        "stall_count": len(stalls),
        "stall_s": round(sum(end_s - start_s for start_s, end_s in stalls), 2),
        "airtime_s": round(viewer.airtime_s, 4),
    }


def _status(session: Session, now_s: float) -> str:
    if session.has_probe:
        is_silent = session.probe.known_until_s(now_s) < now_s and session.probe.state != "paused"
        return "idle" if is_silent else session.probe.state
    player = session.station.client.player
    if player.empty_at_s > now_s:
        return "playing"
    if not session.requests:
        return "idle"
    return "starting" if player.started_s is None else "stalled"


Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

FOLDER = Path(__file__).parent
PLAYER_PATH = "/play"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "frame-ancestors 'none'; object-src 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Page:
    """The dashboard of the scenario called `name`. Other machines reach it at `outside_origin`, if at all."""

    def __init__(
        self, name: str, controls: Controls, guard: Guard, dashjs: Dashjs, outside_origin: str | None
    ) -> None:
        self._outside_origin = outside_origin
        self._name, self._controls, self._guard, self._dashjs = name, controls, guard, dashjs
        self._zipped = b""

    def add_routes(self, app: web.Application) -> None:
        controls = self._controls
        readings: dict[str, Handler] = {
            "/": partial(_file, FOLDER / "index.html"),
            PLAYER_PATH: partial(_file, FOLDER / "play.html"),
            **{
                f"/web/{path.name}": partial(_file, path)
                for path in FOLDER.iterdir()
                if path.suffix in _TYPES
            },
            "/dash.all.min.js": self._local_dashjs,
            "/api/setup": self._setup,
            "/api/state": self._state,
        }
        changes: dict[str, Handler] = {
            "/api/policy": partial(self._change, controls.use_policy, ("group", "policy")),
            "/api/profile": partial(self._change, controls.use_profile, ("group", "profile")),
            "/api/scheduler": partial(self._change, controls.use_scheduler, ("scheduler",)),
            "/api/load": partial(self._change, controls.switch_load, ("load",)),
            "/api/pair": self._pair,
        }
        for path, handler in readings.items():
            app.router.add_get(path, partial(_guarded, self._guard.check_host, handler))
        for path, handler in changes.items():
            app.router.add_post(path, partial(_guarded, self._guard.check_control, handler))

    async def _local_dashjs(self, request: web.Request) -> web.StreamResponse:
        try:
            script = await self._dashjs.script()
        except RunError as error:
            raise web.HTTPNotFound(text=str(error)) from None
        headers = {"Content-Type": "text/javascript; charset=utf-8", "Vary": "Accept-Encoding"}
        if "gzip" not in request.headers.get("Accept-Encoding", ""):
            return web.FileResponse(script, headers=headers)
        # The script is not scheduled, so sending it uncompressed would congest a real link.
        self._zipped = self._zipped or await asyncio.to_thread(gzip.compress, script.read_bytes(), 6)
        return web.Response(body=self._zipped, headers=headers | {"Content-Encoding": "gzip"})

    async def _setup(self, request: web.Request) -> web.Response:
        access = {"outside_origin": self._outside_origin, "can_control": self._guard.has_token(request)}
        return web.json_response(describe_setup(self._name, self._controls) | access)

    async def _state(self, request: web.Request) -> web.Response:
        return web.json_response(describe_state(self._controls))

    async def _change(
        self, change: Callable[..., Awaitable[None]], keys: tuple[str, ...], request: web.Request
    ) -> web.Response:
        await change(*await _texts(request, keys))
        return await self._state(request)

    async def _pair(self, request: web.Request) -> web.Response:
        group, *policies = await _texts(request, ("group", "left", "right"))
        tokens = await self._controls.pair(group, policies)
        path = manifest_path(self._controls.hub.groups[group], steered=True)
        return web.json_response({"manifests": [f"{path}?viewer={token}" for token in tokens]})


async def _guarded(
    check: Callable[[web.Request], None], handler: Handler, request: web.Request
) -> web.StreamResponse:
    check(request)
    try:
        response = await handler(request)
    except (InputError, Refused) as error:
        text = str(error).encode(errors="replace").decode()
        response = web.Response(status=400 if isinstance(error, InputError) else 409, text=text)
    response.headers.update(_HEADERS)
    return response


async def _file(path: Path, request: web.Request) -> web.Response:
    return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")


async def _texts(request: web.Request, keys: tuple[str, ...]) -> list[str]:
    """The body's values under exactly these keys."""
    body = await json_body(request)
    if not (
        isinstance(body, dict) and body.keys() == set(keys) and all(type(v) is str for v in body.values())
    ):
        raise InputError(f"send a JSON object with text under {', '.join(keys)}, and nothing else")
    return [body[key] for key in keys]
