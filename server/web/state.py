"""What the page shows, as JSON: the set-up, which never changes, and the state, which it polls."""

from inspect import getdoc
from typing import Any

from abrlab.controller.plugins import Plugin
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.session import Session
from abrlab.server.stream_routes import manifest_path
from abrlab.server.web.catalogue import label
from abrlab.server.web.controls import OWN_LINK, Controls
from abrlab.server.web.npm import DASHJS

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
        "policies": {name: _first_line(plugin) for name, plugin in controls.policies.items()},
        "schedulers": {name: _first_line(plugin) for name, plugin in controls.schedulers.items()},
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
        hub.clock.poll()  # A crowd takes longer to describe than a slot can wait.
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
        "groups": [
            {"name": name, "policy": label(plugin), "profile": controls.profiles.get(name)}
            for name, plugin in access_point.policies.items()
        ],
        "viewers": viewers,
    }


def _describe_viewer(session: Session, now_s: float) -> dict[str, Any]:
    station, viewer, stalls = session.station, session.station.viewer, session.stalls(now_s)
    return {
        "id": session.token[:_ID_LENGTH],
        "name": viewer.name,
        "group": viewer.group.name,
        "policy": label(station.client.steering.plugin) if viewer.steered else "player",
        "emulated": session.emulated,
        "estimated": not session.reports_buffer,
        "status": _status(session, now_s),
        "buffer_s": round(viewer.buffer_s + viewer.held_s, 2),
        "rung": viewer.last_rung,
        "link_rate_bps": round(viewer.link_rate_bps),
        "segments": session.segments,
        "stall_count": len(stalls),
        "stall_s": round(sum(end_s - start_s for start_s, end_s in stalls), 2),
        "airtime_s": round(viewer.airtime_s, 4),
    }


def _status(session: Session, now_s: float) -> str:
    player = session.station.client.player
    if player.empty_at_s > now_s:
        return "playing"
    if not session.requests:
        return "idle"
    return "starting" if player.started_s is None else "stalled"


def _first_line(plugin: Plugin[Any]) -> str:
    return (getdoc(plugin.cls) or "").partition("\n")[0]
