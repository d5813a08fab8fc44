"""Scoring a real player: by the probe in its page if it has one, and otherwise by the server's estimate."""

from abrlab.errors import quote
from abrlab.server.http.sessions import Session
from abrlab.testbed.results.playback_log import NEVER_S, PlaybackLog, Received
from abrlab.testbed.results.recorder import Recorder
from abrlab.testbed.results.scoring import Figures

_GAVE_UP = "Viewer "
_MOST_GAVE_UP_WARNINGS = 10


def probe_log(session: Session, end_s: float) -> PlaybackLog:
    probe, gave_up_s = session.probe, session.gave_up_s(end_s)
    return PlaybackLog(
        "browser",
        [Received(*got) for got in probe.segments(NEVER_S)],
        probe.stalls(NEVER_S),
        probe.finished_s,
        {},
        session.timeouts.count(gave_up_s),
        gave_up_s,
        probe.paused_s(end_s),
    )


def browser_fields(recorder: Recorder, session: Session, end_s: float) -> Figures:
    """The further fields of a viewer that has a probe."""
    estimate = recorder.figures_as_seen(session.station, "cmcd", end_s)
    return {
        "dropped_frames": session.probe.dropped_frames,
        "frozen_seconds": session.probe.frozen_s,
        "server_stall_count": estimate["stall_count"],
        "server_stall_seconds": estimate["stall_seconds"],
    }


def score_outsider(recorder: Recorder, session: Session, end_s: float, extra: Figures) -> None:
    """Score a viewer that the run did not start itself."""
    station = session.station
    warn_if_given_up(session, end_s)
    if session.has_probe:
        log = probe_log(session, end_s)
        log.extra = browser_fields(recorder, session, log.finished_s or end_s) | extra
        recorder.score(station, log, end_s)
        return
    station.cell.warn(
        "Some players did not report their playback, so their stalls and QoE are the server's estimate "
        "(measured_by is cmcd or estimate). A player's own count can differ."
    )
    player, gave_up_s = station.client.player, session.gave_up_s(end_s)
    player.timeouts = session.timeouts.count(gave_up_s)
    if gave_up_s is not None:
        player.give_up(gave_up_s)
    recorder.score_as_seen(station, session.measured_by, end_s, extra)


def warn_if_given_up(session: Session, end_s: float) -> None:
    cell, gave_up_s = session.station.cell, session.gave_up_s(end_s)
    if (
        gave_up_s is None
        or sum(text.startswith(_GAVE_UP) for text in cell.warnings) >= _MOST_GAVE_UP_WARNINGS
    ):
        return
    error = session.probe.error
    cause = f"its player failed with: {error[1]}" if error else "it dropped its requests and sent no more"
    cell.warn(
        f"{_GAVE_UP}{quote(session.station.viewer.name)} gave up at {gave_up_s:.1f} s. "
        f"Once its buffer was played, the rest of its stay counts as a stall. The cause: {cause.rstrip('.')}."
    )
