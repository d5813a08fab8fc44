"""A `[media]` section: the scenario's video, or one group's."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from abrlab import limits
from abrlab.media.origin.urls import checked_host, checked_url, is_url
from abrlab.testbed.scenario.values import PathText, Rate, Section, Span, located

_FILES = ("source", "manifest", "sizes")
UrlText = Annotated[str, AfterValidator(located(checked_url))]
HostText = Annotated[str, AfterValidator(located(checked_host))]


class MediaSection(Section):
    """The video. Without source, manifest, origin or sizes it is a generated test video."""

    source: PathText | None = Field(None, description="Any video, encoded once and cached.")
    manifest: PathText | None = Field(None, description="Static DASH content on disk.")
    origin: UrlText | None = Field(None, description="The URL of static DASH content on a server.")
    origin_hosts: list[HostText] | None = Field(
        None, max_length=limits.ORIGIN_HOSTS, description="Other hosts that BaseURLs and redirects may name."
    )
    origin_timeout: Span | None = Field(None, description="The longest that one fetch takes. Default: 20s.")
    sizes: PathText | None = Field(
        None,
        description="A Sabre movie, a Pensieve folder, a CSV or NumPy table, or an MPD that lists sizes.",
    )
    size_unit: str | None = Field(None, description="Of a table's sizes, such as bytes, bits or kB.")
    size_rows: Literal["segments", "rungs"] | None = Field(None, description="What a table's rows are.")
    segment_duration: Span | None = None
    bitrates: list[Rate] | None = Field(None, min_length=1, max_length=limits.RUNGS)

    @model_validator(mode="after")
    def _one_video(self) -> Self:
        given = [key for key in (*_FILES, "origin") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"it has both {given[0]} and {given[1]}; keep one")
        for key in _FILES:
            if is_url(getattr(self, key) or ""):
                raise ValueError(f"{key} takes a path; give the URL of a DASH manifest as origin")
        for key in ("origin_hosts", "origin_timeout"):
            if self.origin is None and getattr(self, key) is not None:
                raise ValueError(f"{key} is for an origin; add one, or remove the key")
        for key in ("size_unit", "size_rows"):
            if self.sizes is None and getattr(self, key) is not None:
                raise ValueError(f"{key} is for a table of sizes; add sizes, or remove the key")
        return self
