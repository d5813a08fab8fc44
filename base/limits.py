"""The limits on input. Each is well above real use, and docs/limits.md lists them."""

from abrlab.errors import InputError

VIEWERS = 10_000
ARRIVALS = 100_000
RUNGS = 64
POWER_LEVELS = 64
CHANNEL_STATES = 256
SEGMENTS = 200_000
SEGMENT_BYTES = 256 * 2**20
RUN_SECONDS = 7 * 86_400
RUN_SLOTS = 100_000_000
RATE_BPS = 100 * 10**9
SCENARIO_BYTES = 16 * 2**20
MANIFEST_BYTES = 16 * 2**20
SIZES_BYTES = 64 * 2**20
TRACE_BYTES = 128 * 2**20
REQUEST_BYTES = 64 * 2**10
OPEN_REQUESTS = 16
ORIGIN_HOSTS = 64
POLICY_COLUMNS = 64
SOLVER_STATES = 100_000
SWEEP_RUNS = 100_000


def check_limit(what: str, amount: float, limit: int) -> None:
    """Refuse `amount` of `what` (such as "cafe.toml: viewers") if it is past `limit`."""
    if amount > limit:
        raise InputError(f"{what}: {amount:,.0f} is past the limit of {limit:,}")
