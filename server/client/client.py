"""A client as the controller knows it: what plugins see of it, its policy, and its playback buffer."""

from abrlab.controller.cell import Cell, Download, PartialDownload, Viewer
from abrlab.controller.decision import Steering
from abrlab.server.client.player import Player


class Client:
    """It keeps `viewer`, `steering` and `player` in step, and knows nothing of the link.

    On `sim` and in `replay`, `player` is the player itself. Over HTTP it is the server's model of the real
    one, which `report` corrects. Methods that return times do so as `Player.receive` does.
    """

    __slots__ = ("player", "steering", "viewer")

    def __init__(self, cell: Cell, viewer: Viewer, sleep_step_s: float = 0.0) -> None:
        group = viewer.group
        self.viewer = viewer
        self.steering = Steering(cell, viewer)
        self.steering.move_to(0)
        self.player = Player(
            self.steering.timeline,
            group.buffer_limit_s,
            viewer.joined_s,
            sleep_step_s,
            group.startup_buffer_s,
            group.resume_buffer_s,
        )

    def receive_video(self, download: Download) -> list[float]:
        player = self.player
        self.steering.delivered(download)
        player.segment = download.segment  # A real player may seek.
        plays_s = player.receive(download.finished_s)
        self.viewer.held_s = player.held_s
        return plays_s

    def receive_audio(self, arrived_s: float) -> list[float]:
        plays_s = self.player.receive(arrived_s)
        self.viewer.held_s = self.player.held_s
        return plays_s

    def report(self, now_s: float, buffer_s: float, speed: float = 1.0) -> list[float]:
        """Accept the buffer level that a real player reports, up to what its buffer can hold."""
        group = self.viewer.group
        most_s = group.buffer_limit_s + group.ladder.segment_duration_s
        plays_s = self.player.correct(now_s, min(max(buffer_s, 0.0), most_s), speed)
        self.viewer.held_s = self.player.held_s
        return plays_s

    def reconsider(self, now_s: float, download: PartialDownload) -> int | None:
        """Ask the policy whether to abandon a download. Returns the lower rung to fetch, if it does."""
        rung = self.steering.reconsider(now_s, download)
        if rung is not None:
            self.player.abandon(download.received_bytes)
        return rung
