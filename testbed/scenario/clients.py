"""The `[[clients]]` section: a group of clients that have the same settings."""

import json
import math
from collections.abc import Iterator
from random import Random
from typing import Annotated, Any, Literal, Self

from pydantic import Field, WithJsonSchema, field_validator, model_validator

from abrlab import limits
from abrlab.errors import quote, suggest
from abrlab.server.client.fetcher import PLAYER_TIMEOUTS, Timeouts
from abrlab.server.radio.links.netem import parse_netem
from abrlab.server.radio.links.profiles import find_profile
from abrlab.server.web.npm import PLAYERS
from abrlab.testbed.scenario.links import (
    Fade,
    PowerLevel,
    TableSection,
    TraceOptionsTable,
    TraceScale,
    WifiSection,
    check_trace_keys,
)
from abrlab.testbed.scenario.media import MediaSection
from abrlab.testbed.scenario.values import (
    Name,
    NetemLine,
    PathText,
    PluginChoice,
    Rate,
    Section,
    Span,
    Time,
    TraceOffset,
    as_validator,
    at_most_one,
    given_keys,
    plugin_parts,
)

DEFAULT_BUFFER_S = 30.0
_PLAYER_NAMES = ("emulated", *PLAYERS, "bulk", "web")
_PAGE_ENDINGS = (".html", ".htm")
_PLAYER_SCHEMA = WithJsonSchema(
    {"anyOf": [{"enum": list(_PLAYER_NAMES)}, {"type": "string", "pattern": r"\.html?$"}]}
)
_BYTE_LINK_KEYS = (
    "buffer", "rate", "trace", "trace_scale", "trace_offset", "trace_options", "link", "netem", "profile",
    "fading", "power_levels", "wifi", "startup_buffer", "resume_buffer", "abandon", "audio", "timeouts",
)  # fmt: skip


class ArrivalsSection(Section):
    """Clients arrive one at a time, until `count` have arrived. Both times are exponentially distributed."""

    every: Span = Field(description="The mean time between arrivals.")
    stay: Span | None = Field(None, description="The mean time that a client stays. Default: until the end.")

    def visits(self, start_s: float, random: Random) -> Iterator[tuple[float, float]]:
        """An endless sequence of clients' start and stop times."""
        while True:
            start_s += self.every * random.expovariate(1)
            # Drawn even without `stay`, so that setting it does not change the arrival times.
            length = random.expovariate(1)
            yield start_s, math.inf if self.stay is None else start_s + self.stay * length


class TimeoutsSection(Section):
    """When the emulated player drops a request. A limit that is left out does not apply."""

    first_byte: Span | None = Field(None, description="The wait for the first byte. Default: `silence`.")
    silence: Span | None = Field(None, description="The wait for more bytes, once some have arrived.")
    request: Span | None = Field(None, description="The time for the whole request.")
    attempts: Annotated[int, Field(ge=1, le=10**6)] = Field(
        2, description="The player gives up when this many attempts at one segment have timed out."
    )
    retry_after: Time | None = Field(None, description="The pause before another attempt. Default: none.")

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if not (self.first_byte or self.silence or self.request):
            raise ValueError('it sets no limit. Add first_byte, silence or request, as in request = "20s".')
        return self

    def timeouts(self) -> Timeouts:
        silence_s, request_s = self.silence or math.inf, self.request or math.inf
        return Timeouts(
            self.first_byte or silence_s, silence_s, request_s, self.attempts, self.retry_after or 0.0
        )


class Clients(Section):
    """A group of clients with the same settings. Each client has its own link."""

    name: Name
    count: Annotated[int, Field(ge=0)] = Field(
        1,
        description="The number of clients. "
        "With 0, the group is only for players that connect to `abrlab serve`.",
    )
    policy: PluginChoice = Field(
        "threshold", description="The ABR policy: a name, a table with parameters, or file.py:Class."
    )
    weight: Annotated[float, Field(ge=1e-6, le=1e6)] = Field(
        1.0, description="Each viewer's weight, for policies and schedulers that optimise the whole cell."
    )
    start: Time = Field(0.0, description="When the clients join.", json_schema_extra={"default": "0s"})
    stop: Time | None = Field(None, description="When the clients leave.")
    arrivals: ArrivalsSection | None = None
    media: MediaSection | None = Field(None, description="This group's video, in place of [media].")
    max_height: Annotated[int, Field(ge=1)] | None = Field(
        None, description="The screen's height in pixels. Rungs with a taller picture are not fetched."
    )
    player: Annotated[PathText, _PLAYER_SCHEMA] = Field(
        "emulated",
        description=f"What the clients run: the emulated player, {' or '.join(PLAYERS)} in a browser, or a "
        "page of your own, such as my_player.html. bulk and web are downloads that compete with the video.",
    )
    player_settings: dict[str, Any] | None = Field(
        None, description=f"For {' or '.join(PLAYERS)}: merged into that player's own configuration."
    )
    player_script: PathText | None = Field(
        None,
        description=f"For {' or '.join(PLAYERS)}: a JavaScript file that runs before the video loads, with "
        "the player as window.player.",
    )
    steered: bool = Field(True, description="If false, a browser's player chooses rungs with its own ABR.")
    buffer: Span | None = Field(None, description="The size of the player's buffer. Default: 30s.")
    startup_buffer: Time | None = Field(
        None, description="How much video is buffered before playback starts."
    )
    resume_buffer: Time | None = Field(
        None, description="How much video is buffered before playback resumes after a stall."
    )
    abandon: bool | None = Field(
        None,
        description="Whether the player abandons a download that would cause a stall, and fetches a lower "
        "rung.",
    )
    audio: bool | None = Field(None, description="Whether the emulated player also fetches audio.")
    timeouts: TimeoutsSection | str | None = Field(
        None,
        description=f"When the emulated player drops a request: as {', '.join(PLAYER_TIMEOUTS)} do, "
        "or by a table of limits. Default: never.",
    )
    rate: Rate | None = Field(None, description="The link's rate while the access point sends on it.")
    trace: PathText | None = Field(
        None, description="A trace file, or a folder from which each viewer takes the next trace."
    )
    trace_scale: TraceScale | None = Field(None, description="Multiplies the trace's rates.")
    trace_offset: TraceOffset | None = Field(
        None,
        description='The time in the trace at which the run begins, or "random". '
        'With "join", the trace starts when each viewer does.',
    )
    trace_options: TraceOptionsTable | None = Field(
        None, description="How to read a trace whose format, columns or units are ambiguous."
    )
    link: PluginChoice | None = Field(
        None,
        description="A link plugin, as file.py:Class or a table with parameters. "
        'With `abrlab serve`, "real" uses the actual network.',
    )
    wifi: WifiSection | None = None
    netem: NetemLine | None = Field(None, description="The link's delay, rate and loss, in netem's syntax.")
    profile: str | None = Field(
        None, description="A named set of loss and fading settings. `abrlab plugins` lists them."
    )
    fading: list[Fade] | None = Field(None, min_length=2, max_length=limits.CHANNEL_STATES)
    power_levels: list[PowerLevel] | None = Field(None, min_length=1, max_length=limits.POWER_LEVELS)
    table: TableSection | None = None

    @field_validator("profile")
    @classmethod
    def _known_profile(cls, name: str | None) -> Any:
        return name if name is None or as_validator(find_profile)(name) else None

    @field_validator("player")
    @classmethod
    def _known_player(cls, name: str) -> str:
        if "://" in name:
            raise ValueError("a page must be a file. Save it beside the scenario, and give its name.")
        if name not in _PLAYER_NAMES and not name.lower().endswith(_PAGE_ENDINGS):
            raise ValueError(
                f"there is no player {quote(name)}; {suggest(name, _PLAYER_NAMES)} "
                "(the name of a page of your own ends in .html)"
            )
        return name

    @field_validator("player_settings")
    @classmethod
    def _fits_json(cls, settings: dict[str, Any] | None) -> Any:
        try:
            return json.loads(json.dumps(settings, allow_nan=False))
        except (TypeError, ValueError, RecursionError):
            raise ValueError(
                "it can hold only tables, lists, text, true, false and finite numbers. "
                "Set anything else in a player_script."
            ) from None

    @field_validator("timeouts", mode="before")
    @classmethod
    def _known_timeouts(cls, given: Any) -> Any:
        """A table is checked here, so that its errors do not speak of the other choice."""
        if isinstance(given, dict):
            return TimeoutsSection.model_validate(given)
        if not (given is None or isinstance(given, TimeoutsSection) or str(given) in PLAYER_TIMEOUTS):
            raise ValueError(f"there is no player {quote(given)}; {suggest(str(given), PLAYER_TIMEOUTS)}")
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise ValueError("stop must be later than start.")
        if not self.steered and not self.in_browser:
            raise ValueError(
                'steered = false needs player = "dashjs" or another browser player, because an emulated '
                "player has no ABR of its own."
            )
        if self.player not in PLAYERS and (keys := given_keys(self, ("player_settings", "player_script"))):
            advice = "A page of your own sets up its player itself." if self.has_own_page else "Or remove it."
            raise ValueError(f"{keys[0]} needs player = {' or '.join(map(json.dumps, PLAYERS))}. {advice}")
        if self.table is None:
            self._check_byte_link()
        elif self.player != "emulated":
            raise ValueError(
                f"a table link works only with the emulated player, so {self.player} needs a byte link. "
                "Replace the table with a rate or a trace."
            )
        elif keys := given_keys(self, _BYTE_LINK_KEYS):
            raise ValueError(f"{keys[0]} does not apply to a table link. Remove either it or the table.")
        return self

    def _check_byte_link(self) -> None:
        at_most_one(self, ("rate", "trace", "link", "wifi"))
        at_most_one(self, ("profile", "fading"))
        if self.is_real:
            self._check_real_link()
        check_trace_keys(self)
        if not (self.has_own_rate or (self.profile and find_profile(self.profile).rate_bps)):
            raise ValueError('it has no link. Add rate = "20mbit", a trace, wifi, or a [clients.table].')
        if self.fading and not any(state.rate_scale for state in self.fading):
            raise ValueError("every fading state has rate_scale = 0. Set at least one above 0.")

    def _check_real_link(self) -> None:
        if self.link not in ("real", {"name": "real"}):
            raise ValueError('a real link has no parameters. Write link = "real".')
        if keys := given_keys(self, ("netem", "profile", "fading", "power_levels")):
            raise ValueError(f"nothing is emulated on a real link. Remove {keys[0]}.")
        if self.traffic != "video":
            raise ValueError(
                f"a {self.player} client is emulated, so its link cannot be real. Give it a rate."
            )

    @property
    def is_real(self) -> bool:
        return self.link is not None and plugin_parts(self.link)[0] == "real"

    @property
    def has_own_page(self) -> bool:
        return self.player not in _PLAYER_NAMES

    @property
    def in_browser(self) -> bool:
        return self.player in PLAYERS or self.has_own_page

    @property
    def player_files(self) -> dict[str, str]:
        """The user's page or script, by the key that names it."""
        if self.has_own_page:
            return {"player": self.player}
        return {"player_script": self.player_script} if self.player_script else {}

    @property
    def traffic(self) -> Literal["video", "bulk", "web"]:
        return "bulk" if self.player == "bulk" else "web" if self.player == "web" else "video"

    @property
    def player_timeouts(self) -> Timeouts | None:
        if isinstance(self.timeouts, str):
            return PLAYER_TIMEOUTS[self.timeouts]
        return self.timeouts.timeouts() if self.timeouts else None

    @property
    def has_own_rate(self) -> bool:
        level_rate_bps = max(parse_netem(level.netem).rate_bps for level in self.levels)
        netem_rate_bps = min(parse_netem(self.netem or "").rate_bps, level_rate_bps)
        return bool(self.rate or self.trace or self.link or self.wifi) or netem_rate_bps < math.inf

    @property
    def levels(self) -> list[PowerLevel]:
        return self.power_levels or [PowerLevel(power=1.0)]

    @property
    def powers(self) -> tuple[float, ...]:
        return tuple(self.table.powers if self.table else (level.power for level in self.levels))

    def browser_warnings(self) -> list[str]:
        """A warning for each of the group's settings that its real player cannot follow."""
        if not self.in_browser:
            return []
        name = self.player if self.has_own_page else PLAYERS[self.player].title
        unsupported = {
            f"startup_buffer: {name} decides for itself when to start.": self.startup_buffer
            and self.has_own_page,
            f"resume_buffer: {name} has no such setting, and resumes as soon as it can.": (
                self.resume_buffer and self.player != "shaka"
            ),
            "resume_buffer: Shaka has one setting for this and startup_buffer, and uses the larger.": (
                self.player == "shaka" and (self.resume_buffer or 0) != (self.startup_buffer or 0)
            ),
            f"abandon: {name} cannot abandon downloads while it is steered, so it finishes them all.": (
                self.abandon and self.steered
            ),
            f"audio: {name} always fetches the video's audio.": self.audio is False,
            f"timeouts: this is for the emulated player, and {name} keeps its own.": self.timeouts,
        }
        return [warning for warning, is_asked in unsupported.items() if is_asked]

    def viewer_names(self) -> list[str]:
        return [self.name] if self.count == 1 else [f"{self.name}-{n + 1}" for n in range(self.count)]
