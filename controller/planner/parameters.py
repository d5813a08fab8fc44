"""The planner's parameters. The equations that use them are at the top of `alone.py` and `shared.py`.

The policy `planner` takes `AloneParameters` and `SharedParameters`, so each group can have its own. What a
whole cell shares is in `CellParameters`, which the scheduler `priced-index` takes. So groups cannot disagree.
"""

from collections import namedtuple
from dataclasses import dataclass, fields
from typing import Annotated, cast

from abrlab import Parameter


def _tuned(low: float, high: float, description: str, most: float | None = None) -> Parameter:
    """Searched from `low` to `high`. It accepts a tenth of `low`, up to `most` or ten times `high`."""
    return Parameter(description, ge=float(f"{low / 10:g}"), le=most or 10 * high, search=(low, high))


@dataclass(kw_only=True, eq=False)
class AloneParameters:
    """For the single-viewer planner. Rates are logarithms, and so are their differences.

    `benchmarks/fit_alone.py` searches for them. Its optimum is flat and noisy, so the defaults were then set
    by trial on the same traces, to stall less in outages and on steady links.
    """

    level_memory_s: Annotated[float, _tuned(20, 120, "The memory of the level, a slow mean rate.")] = 80.0
    sample_s: Annotated[float, _tuned(0.2, 10, "Added to the seconds that a download counts for.")] = 0.57
    first_level_s: Annotated[float, _tuned(0.5, 15, "The level's memory at the first download.")] = 1.5
    slow_start_bias: Annotated[float, _tuned(0, 1, "How much the first downloads understate a link.")] = 0.7
    slow_start_s: Annotated[float, _tuned(0.05, 1, "The time over which that bias fades.")] = 0.2
    most_rise: Annotated[float, _tuned(0.2, 0.9, "The most that the last rate may exceed the level.")] = 0.45
    first_variation: Annotated[float, _tuned(0.05, 0.3, "The variation assumed at the start.")] = 0.184
    variation_memory: Annotated[
        float, Parameter("The memory of the variation, in downloads.", ge=1, search=(5, 25))
    ] = 15.7
    rise_weight: Annotated[float, _tuned(0, 0.8, "A rise's weight in the variation. A fall has 1.")] = 0.25
    deviation_memory_s: Annotated[float, _tuned(10, 60, "How long a deviation from the level lasts.")] = 25.0
    return_per_variation: Annotated[float, _tuned(0, 1, "How much variation shortens a deviation.")] = 0.3
    least_spread: Annotated[float, _tuned(0.04, 0.15, "The next rate's spread on a steady link.")] = 0.09
    spread_per_variation: Annotated[float, _tuned(0.3, 0.75, "How variation widens that spread.")] = 0.535
    spread_growth: Annotated[float, _tuned(0, 0.9, "How a rate above the level widens the spread.")] = 0.685
    skew: Annotated[float, _tuned(0.95, 1.45, "How much wider the spread is below the median.")] = 1.1
    jump_gap_s: Annotated[float, _tuned(60, 800, "Mean time between the level's jumps, each way.")] = 220.0
    stay_s: Annotated[float, _tuned(150, 3000, "QoE this far ahead is discounted by 1/e.")] = 700.0
    looping_stay_s: Annotated[float, _tuned(30, 200, "The same where the video loops.")] = 102.0
    first_download_s: Annotated[float, _tuned(0.3, 3, "The time allowed for the first segment.")] = 1.0
    sample_turns: Annotated[
        float, _tuned(0, 6, "On a shared channel, a rate is measured over this many turns of each viewer.")
    ] = 3.0

    def as_tuple(self) -> "AloneParameters":
        """The same values in a named tuple, which can be hashed and passed to compiled code."""
        return cast(AloneParameters, _AloneTuple(*[float(getattr(self, name)) for name in _ALONE_NAMES]))


_ALONE_NAMES = [field.name for field in fields(AloneParameters)]
_AloneTuple = namedtuple("_AloneTuple", _ALONE_NAMES)  # type: ignore[misc]


@dataclass(kw_only=True, eq=False)
class SharedParameters:
    """For one viewer of the shared-channel planner. `benchmarks/fit_planner.py` searches for them."""

    link_memory_s: Annotated[float, _tuned(8, 35, "The memory of a link's mean rate and variation.")] = 17.0
    known_mean_memories: Annotated[
        float, _tuned(3, 30, "The memory of a mean rate that the scenario gives, in link memories.")
    ] = 10.0
    prior_variation: Annotated[float, _tuned(0.1, 0.4, "The variation assumed of a new link.", 1)] = 0.19
    prior_variation_s: Annotated[float, _tuned(1, 6, "The seconds that this assumption counts for.")] = 2.6
    shrinkage: Annotated[float, _tuned(0, 26, "How far a varying link's mean moves to the cell's.")] = 13.0
    peak_gain: Annotated[float, _tuned(0, 3.2, "The rate gained by fetching while a link is good.")] = 1.6
    silence_s: Annotated[float, _tuned(0.1, 1, "A measured link silent this long counts as dead.")] = 0.3

    reserve_segments: Annotated[float, _tuned(0.2, 0.85, "The buffer target on a steady link.")] = 0.42
    variation_buffer_s: Annotated[float, _tuned(28, 112, "The target added per root of variation.")] = 56.0
    looping_variation_buffer_s: Annotated[float, _tuned(6, 24, "The same where the video loops.")] = 12.0
    most_target_share: Annotated[float, _tuned(0.3, 0.5, "The largest target, over the buffer.", 1)] = 0.39
    end_target_share: Annotated[float, _tuned(0.14, 0.56, "The final target, over the video left.")] = 0.28
    horizon_s: Annotated[float, _tuned(3.5, 15, "Seconds in the horizon, beyond the target.")] = 7.5
    horizon_segments: Annotated[float, _tuned(1.25, 5, "Segments in the horizon, beyond the target.")] = 2.5
    least_need: Annotated[float, _tuned(0.1, 0.4, "The least video to plan to fetch per second.", 1)] = 0.2
    size_lookahead: Annotated[float, _tuned(0.35, 1.5, "The share of the horizon whose sizes count.")] = 0.75

    newcomer_bonus: Annotated[float, _tuned(0, 4, "A new viewer's extra weight, if video loops.")] = 2.0
    newcomer_s: Annotated[float, _tuned(11, 44, "The time over which that extra weight fades.")] = 22.0
    payback_segments: Annotated[float, _tuned(2.25, 9, "Segments in which a switch must pay off.")] = 4.5
    fade_exponent: Annotated[float, _tuned(0, 1.2, "How a fade raises the price that a viewer pays.")] = 0.6
    deepest_fade: Annotated[float, _tuned(0.02, 0.2, "The lowest rate there, over the mean.", 1)] = 0.05
    urgent_shares: Annotated[float, _tuned(2.5, 10, "Equal shares of airtime expected near a stall.")] = 5.0


@dataclass(kw_only=True, eq=False)
class CellParameters:
    """For the prices, weights and index of the shared-channel planner, which a whole cell has in common.

    `benchmarks/fit_planner.py` searches for them.
    """

    period_s: Annotated[float, _tuned(0.25, 1, "The time between two updates of the plans and prices.")] = 0.5
    load: Annotated[float, _tuned(0.75, 0.9, "The share of the airtime that rungs may take.")] = 0.82
    supply_memory_s: Annotated[float, _tuned(22, 88, "The memory of the measured efficiency.")] = 44.0
    price_slope: Annotated[float, _tuned(0, 1.6, "How fast a price rises with the load.")] = 0.8
    backhaul_step: Annotated[float, _tuned(0.03, 0.3, "How fast the price shifts to a backhaul.")] = 0.1
    energy_horizon_s: Annotated[float, _tuned(7, 30, "The time over which saved energy is spent.")] = 15.0
    energy_reserve_s: Annotated[float, _tuned(0, 2, "Seconds of the power budget to keep in reserve.")] = 1.0

    least_projection: Annotated[float, _tuned(0.07, 0.3, "The projected QoE of the lowest rung.")] = 0.15
    projection_s: Annotated[float, _tuned(15, 60, "How far ahead a viewer's QoE is projected.")] = 30.0
    peer_fairness: Annotated[float, _tuned(0, 3, "How fast a weight falls with QoE above the peers'.")] = 1.5
    peer_rotation: Annotated[float, _tuned(0, 0.06, "How fast a weight falls with the surplus.", 0.2)] = 0.03
    surplus_segments: Annotated[float, _tuned(100, 400, "The memory of the surplus.", 1000)] = 200.0
    peer_ratio: Annotated[
        float, Parameter("Peers' mean rates differ by at most this factor.", ge=1, le=100, search=(1.05, 1.4))
    ] = 1.15
    steady_variation: Annotated[float, _tuned(0.03, 0.12, "The variation where peers stop counting.")] = 0.06

    shortfall_urgency: Annotated[float, _tuned(0.25, 1, "How the index rises below the buffer target.")] = 0.5
    stall_urgency: Annotated[float, _tuned(1.4, 5.6, "The log index added at an empty buffer.")] = 2.8
    stall_urgency_segments: Annotated[float, _tuned(0.16, 0.64, "The buffer over which that fades.")] = 0.32
    exploration: Annotated[float, _tuned(0, 1, "How fast an unused measured link's index rises.")] = 0.47
    guaranteed_share: Annotated[float, _tuned(0, 0.4, "The least share when stalled, over 1/N.", 1)] = 0.2
    fair_window_s: Annotated[float, _tuned(2.5, 10, "Proportional-fair window for other policies.")] = 5.0
    most_fair_index: Annotated[float, _tuned(1.5, 6, "The cap on their proportional-fair index.")] = 3.0
