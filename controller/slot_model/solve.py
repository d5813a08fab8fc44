"""Solving a whole cell without streaming, as `abrlab solve` does."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from abrlab import Cell, Group
from abrlab.controller.slot_model.byte_links import LinkSummary, client_model, share_in_need
from abrlab.controller.slot_model.equilibrium import find_equilibrium, indexability_warning, unserved_warning
from abrlab.controller.slot_model.indices import IndexTable, scheduled_index
from abrlab.controller.slot_model.model import Constraints, SlotModel
from abrlab.controller.slot_model.price_search import Solution, solve_cutting_planes
from abrlab.controller.slot_model.thresholds import describe_group
from abrlab.progress import Progress, no_progress

Goodputs = Mapping[Group, tuple[float, ...]]


def solve_cell(
    cell: Cell, goodputs_bps: Goodputs, method: str, rounds: int, progress: Progress = no_progress
) -> dict[str, Any]:
    """The JSON of `abrlab solve`, with every group present. `goodputs_bps` is empty for table links.

    The cost and prices are the method's. The policies and indices are always those that a run would use.
    """
    limits, index = Constraints.of(cell), scheduled_index(cell)
    share = share_in_need(cell, sum(group.count for group in cell.groups))
    links = {group: LinkSummary(goodputs_bps.get(group, ()), share) for group in cell.groups}
    models = {group: client_model(cell, group).on(link) for group, link in links.items()}
    counts = Counter[SlotModel]()
    for group, model in models.items():
        counts[model] += group.count
    equilibrium = find_equilibrium(counts, limits, [index] if index else [], check_service=True)
    solution = equilibrium.optimum if method == "auto" else None
    solution = solution or _solve(counts, limits, method, rounds, progress)
    present = {group: equilibrium.tables[model] for group, model in models.items() if group.count}
    warnings = [unserved_warning(equilibrium, present), indexability_warning(present)]
    if not solution.converged:
        warnings.append(
            f"--method {method} has not converged after {len(solution.path):,} rounds, so its cost, power "
            "and prices are not the optimum; raise --rounds, or use --method auto"
        )
    clients = []
    for group, model in models.items():
        tables = equilibrium.tables[model]
        client = {"name": group.name, "count": group.count, "policy": describe_group(group, tables.policy)}
        for table in tables.indices.values():
            client |= _index_fields(table, len(group.powers))
        if model.derived:
            client["derived_table"] = _table_fields(model, links[group])
        clients.append(client)
    return {
        "method": method,
        "cost": solution.cost,
        "power_price": solution.prices.power,
        "airtime_price": solution.prices.airtime,
        "power": solution.power,
        "airtime": solution.airtime,
        "converged": solution.converged,
        "warnings": [warning for warning in warnings if warning],
        "clients": clients,
        "path": [step._asdict() for step in solution.path],
    }


def _solve(
    counts: Counter[SlotModel], limits: Constraints, method: str, rounds: int, progress: Progress
) -> Solution:
    if method == "auto":
        return solve_cutting_planes(counts, limits)
    # Only the other methods need scipy, which is slow to import.
    from abrlab.controller.slot_model.paper_solvers import solve_lp, solve_subgradient, solve_two_policy

    if method == "lp":
        return solve_lp(counts, limits)
    iterate = {"subgradient": solve_subgradient, "two-policy": solve_two_policy}[method]
    return iterate(counts, limits, rounds, progress)


def _index_fields(table: IndexTable, power_levels: int) -> dict[str, Any]:
    absent = tuple(axis for axis in (1, 2) if table.index.shape[axis] == 1)
    rungs, levels = np.divmod(table.actions.squeeze(absent), power_levels)
    fields = {
        "index": table.index.squeeze(absent).tolist(),
        "index_rung": rungs.tolist(),
        "index_power_level": levels.tolist(),
    }
    return fields | ({} if table.indexable is None else {"indexable": table.indexable})


def _table_fields(model: SlotModel, link: LinkSummary) -> dict[str, Any]:
    return {
        "goodputs_kbps": [goodput / 1000 for goodput in link.goodputs_bps],
        "share": link.share,
        "slot_seconds": model.slot_s,
        "buffer_slots": model.buffer_slots,
        "play_slots": model.play_slots,
        "powers": model.powers,
        "quality_cost": model.quality_cost,
        "success": model.success[0],
        "airtime": model.airtime,
        "outage_period_cost": model.outage_period_cost,
        "fade_cost": model.fade_cost,
        "fade_decay": model.fade_decay,
        "switch_costs": model.switch_costs,
    }
