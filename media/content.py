"""What the server needs of a video: its ladder, its presentation and the bytes of its segments."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Literal, Self

from abrlab.cache import CacheLease
from abrlab.media.ladder import Ladder
from abrlab.media.presentation import Presentation, Rendition, SegmentTimes

if TYPE_CHECKING:
    from asyncio import Future

FILLER_AUDIO_BPS = 128e3
_FILLER_TIMESCALE = 1_000_000

Part = Literal["video", "steered", "audio"]
"""The three kinds of segment that are served."""


class Content(ABC):
    """Segments count from 0. Past the last one the video loops, and its timestamps keep rising."""

    ladder: Ladder
    presentation: Presentation
    playable = False
    """Whether a real player can decode the segments."""
    is_remote = False
    """Whether segments come from an origin. They must then be read with `fetch`."""
    warnings: tuple[str, ...] = ()
    cache_lease: CacheLease | None = None
    """Keeps an encode's files in the cache while they may be served."""

    @property
    def has_audio(self) -> bool:
        return self.presentation.audio is not None

    def up_to(self, rung_count: int) -> Self:
        """The same video with only its lowest rungs."""
        ladder, lower = self.ladder, copy(self)
        lower.presentation = self.presentation.up_to(rung_count)
        lower.ladder = Ladder(
            ladder.bitrates_bps[:rung_count],
            ladder.durations_s,
            tuple(sizes[:rung_count] for sizes in ladder.sizes_bytes),
            ladder.heights and ladder.heights[:rung_count],
            ladder.vmaf and tuple(scores[:rung_count] for scores in ladder.vmaf),
        )
        return lower

    def with_audio(self) -> Self:
        """The same video, with the sizes of its audio in the ladder. A silent video gets filler audio."""
        ladder, result = self.ladder, copy(self)
        if self.has_audio:
            counts = [0, *map(self.audio_count, range(1, ladder.segment_count + 1))]
            sizes = [tuple(map(self.audio_size, range(*span))) for span in pairwise(counts)]
        else:
            sizes = [(max(round(FILLER_AUDIO_BPS / 8 * seconds), 1),) for seconds in ladder.durations_s]
        result.ladder = replace(ladder, audio_bytes=tuple(sizes))
        return result

    def steered_ladder(self) -> Ladder:
        """The ladder with the sizes that are sent to viewers, which include the steering prefix."""
        ladder = self.ladder
        extra = [len(self.steering_prefix(rung)) for rung in range(ladder.rung_count)]
        if not any(extra):
            return ladder
        rows = tuple(tuple(map(sum, zip(sizes, extra, strict=True))) for sizes in ladder.sizes_bytes)
        return replace(ladder, sizes_bytes=rows)

    def video_init(self, rung: int) -> bytes:
        """That rung's initialisation segment. The steered manifest uses the top rung's."""
        return b""

    def audio_init(self) -> bytes:
        return b""

    def steering_prefix(self, rung: int) -> bytes:
        """What is put before a steered segment so that it decodes after a segment of any other rung."""
        return b""

    def video_segment(self, rung: int, segment: int) -> bytes:
        """The media segment, which is `ladder.sizes(segment)[rung]` bytes long."""
        return self._read("video", rung, segment)

    def steered_segment(self, rung: int, segment: int) -> bytes:
        """What the steered manifest serves. It is as long as the prefix and the segment together."""
        return self._read("steered", rung, segment)

    def audio_segment(self, segment: int) -> bytes:
        """Filler audio is zeros. No manifest lists it, since no decoder accepts it."""
        return self._read("audio", 0, segment) if self.has_audio else bytes(self.audio_size(segment))

    def audio_size(self, segment: int) -> int:
        sizes = list(chain.from_iterable(self.ladder.audio_bytes or ((0,),)))
        return sizes[segment % len(sizes)]

    def audio_count(self, segment_count: int) -> int:
        """How many audio segments go with that many video segments."""
        if self.has_audio:
            return self.presentation.audio_count(segment_count)
        loops, rest = divmod(segment_count, self.ladder.segment_count)
        counts = list(map(len, self.ladder.audio_bytes or ()))
        return loops * sum(counts) + sum(counts[:rest])

    def fetch(self, part: Part, rung: int, segment: int) -> "Future[bytes]":
        """For remote content: start fetching a segment. Others may share the future, so do not cancel it."""
        raise NotImplementedError

    async def close(self) -> None:  # noqa: B027  (only remote content has anything to close)
        """Stop any fetches, and close their connections. A later fetch opens new ones."""

    @abstractmethod
    def _read(self, part: Part, rung: int, segment: int) -> bytes: ...


class FillerContent(Content):
    """For a ladder that has sizes but no video. Its segments are zeros, which emulated players accept."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        ticks = tuple(max(round(seconds * _FILLER_TIMESCALE), 1) for seconds in ladder.durations_s)
        heights = ladder.heights or (0,) * ladder.rung_count
        rungs = (
            Rendition(max(round(rate_bps), 1), "avc1.64001f", height=height)
            for rate_bps, height in zip(ladder.bitrates_bps, heights, strict=True)
        )
        self.presentation = Presentation(SegmentTimes(_FILLER_TIMESCALE, ticks), tuple(rungs))
        self._zeros = MemoryCache()

    def _read(self, part: Part, rung: int, segment: int) -> bytes:
        size = self.ladder.sizes(segment)[rung]
        return self._zeros.get(size) or self._zeros.put(size, bytes(size))


class MemoryCache:
    """Segments in memory. Past its limit, it drops those that were used least recently."""

    def __init__(self, limit_bytes: int = 128 * 2**20) -> None:
        self._limit_bytes = limit_bytes
        self._entries: OrderedDict[Hashable, bytes] = OrderedDict()
        self.held_bytes = 0

    def get(self, key: Hashable) -> bytes | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def put(self, key: Hashable, data: bytes) -> bytes:
        """Returns `data`."""
        self.held_bytes += len(data) - len(self._entries.pop(key, b""))
        self._entries[key] = data
        while self.held_bytes > self._limit_bytes:
            self.held_bytes -= len(self._entries.popitem(last=False)[1])
        return data
