"""The headers of a stream's responses: CORS, caching, the rung, and CMSD (CTA-5006) hints."""

from abrlab.controller.cell import Viewer

RUNG_HEADER = "Abrlab-Rung"
ARRIVAL_HEADER = "Abrlab-Arrival"
"""On a table link: the end of the slot that carried the segment, on the run's clock."""

OPEN_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": (
        f"{RUNG_HEADER}, Abrlab-Height, CMSD-Static, CMSD-Dynamic, Accept-Ranges, Content-Range"
    ),
    "Timing-Allow-Origin": "*",
    # Each viewer's bytes are its own, and a cached reply would skip the emulated link.
    "Cache-Control": "private, no-store",
}


def segment_headers(
    viewer: Viewer, segment: int, rung: int, size_bytes: int, round_trip_s: float, arrived_s: float | None
) -> dict[str, str]:
    """What goes with a video segment. `size_bytes` is of all of it, even if a range is asked for."""
    ladder = viewer.group.ladder
    kbps = round(8 * size_bytes / ladder.seconds(segment) / 1000)
    # No `mb`: Shaka fails when that cap is below the steered manifest's only Representation.
    hints = '"abrlab"'
    if viewer.history:
        hints += f";etp={round(viewer.history[-1].throughput_bps / 1000)}"
    headers = {
        RUNG_HEADER: str(rung),
        "CMSD-Static": f"br={kbps},d={round(1000 * ladder.seconds(segment))},ot=v,sf=d,st=v",
        "CMSD-Dynamic": f"{hints};rtt={round(1000 * round_trip_s)}",
    }
    if ladder.heights:
        headers["Abrlab-Height"] = str(ladder.heights[rung])
    if arrived_s is not None:
        headers[ARRIVAL_HEADER] = repr(arrived_s)
    return headers
