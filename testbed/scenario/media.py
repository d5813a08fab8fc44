"""The `[media]` section: the video of the whole scenario, or of one group."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from abrlab import limits
from abrlab.media.origin.urls import checked_host, checked_url, is_url
from abrlab.testbed.scenario.values import (
    PathText,
    Rate,
    Section,
    Span,
    as_validator,
    at_most_one,
    given_keys,
)

_FILES = ("source", "manifest", "sizes")
UrlText = Annotated[str, AfterValidator(as_validator(checked_url))]
HostText = Annotated[str, AfterValidator(as_validator(checked_host))]


class MediaSection(Section):
    """The video. Without source, manifest, origin or sizes it is a generated test video."""

    source: PathText | None = Field(None, description="Any video file. It is encoded once, and then cached.")
    manifest: PathText | None = Field(None, description="The manifest of static DASH content on disk.")
    origin: UrlText | None = Field(None, description="The URL of static DASH content on a server.")
    origin_hosts: list[HostText] | None = Field(
        None,
        max_length=limits.ORIGIN_HOSTS,
        description="Other hosts that BaseURLs and redirects may lead to.",
    )
    origin_timeout: Span | None = Field(
        None, description="The time limit for one fetch from the origin, including retries. Default: 20s."
    )
    sizes: PathText | None = Field(
        None,
        description="Segment sizes without video: a Sabre movie, a Pensieve folder, a CSV or NumPy table, or "
        "an MPD that lists sizes.",
    )
    size_unit: str | None = Field(
        None, description="The unit of a table of sizes, such as bytes, bits or kB."
    )
    size_rows: Literal["segments", "rungs"] | None = Field(
        None, description="Whether a table of sizes has one row per segment or per rung."
    )
    segment_duration: Span | None = None
    bitrates: list[Rate] | None = Field(None, min_length=1, max_length=limits.RUNGS)

    @model_validator(mode="after")
    def _one_video(self) -> Self:
        at_most_one(self, (*_FILES, "origin"))
        for key in _FILES:
            if is_url(getattr(self, key) or ""):
                raise ValueError(f"{key} takes a path, not a URL. Give the URL of a DASH manifest as origin.")
        if self.origin is None and (keys := given_keys(self, ("origin_hosts", "origin_timeout"))):
            raise ValueError(f"{keys[0]} is for an origin. Add origin, or remove {keys[0]}.")
        if self.sizes is None and (keys := given_keys(self, ("size_unit", "size_rows"))):
            raise ValueError(f"{keys[0]} is for a table of sizes. Add sizes, or remove {keys[0]}.")
        return self
