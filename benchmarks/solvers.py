"""How fast the slot model is solved: by the solver alone, and by the whole of `abrlab solve`."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from wording import table

from abrlab.controller.slot_model.model import Constraints, SlotModel
from abrlab.controller.slot_model.paper_solvers import joint_program
from abrlab.controller.slot_model.population import load_solver
from abrlab.controller.slot_model.price_search import solve_cutting_planes

POWER_A_CLIENT = 0.2


def distinct_clients(count):
    """Like those of the paper's Table 1: a buffer of 20 slots, two rungs and two powers."""
    random = np.random.default_rng(1)
    clients = {}
    for chance, power, reward in random.uniform((0.4, 0.5, 0.75), (0.8, 0.9, 1.5), (count, 3)).tolist():
        success = (((chance, chance + 0.1), (chance - 0.05, chance + 0.05)),)
        costs = (-reward, -reward - 0.5)
        clients[SlotModel(20, 5, (power, 1.4 * power), costs, success, outage_period_cost=1.0)] = 1
    return clients, Constraints(power=POWER_A_CLIENT * count)


def solver_row(method, count, solve, repeats):
    """It gives the least CPU time."""
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        solution = solve()
        times_s.append(time.process_time() - started_s)
    return [method, f"{count:,}", f"{solution.cost:.6f}", f"{min(times_s):.3f}"]


def solvers():
    load_solver()
    small, large = distinct_clients(1000), distinct_clients(10_000)
    rows = [
        solver_row("`auto`", 1000, lambda: solve_cutting_planes(*small), 3),
        solver_row("`auto`", 10_000, lambda: solve_cutting_planes(*large), 3),
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    program = joint_program(small[0])
    rows.append(solver_row("HiGHS interior point", 1000, lambda: program.solve(small[1], "highs-ipm", {}), 1))
    print(table(["method", "clients", "cost", "CPU s"], rows), f"\n\n`auto` took {peak:.0f} MB.\n")


def scenario_text(count):
    clients, limits = distinct_clients(count)
    groups = (
        "[[clients]]\n[clients.table]\nbuffer_slots = 20\nplay_slots = 5\noutage_period_cost = 1.0\n"
        f"powers = {list(model.powers)}\nquality_cost = {list(model.quality_cost)}\n"
        f"success = {[list(row) for row in model.success[0]]}\n"
        for model in clients
    )
    return f"[access_point]\npower_budget = {limits.power}\n" + "".join(groups)


def command():
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "distinct.toml")
        scenario.write_text(scenario_text(1000))
        for flags in ([], ["--json"]):
            times_s = []
            for _ in range(7):
                started_s = time.perf_counter()
                words = [sys.executable, "-m", "abrlab", "solve", scenario, *flags]
                subprocess.run(words, check=True, capture_output=True)
                times_s.append(time.perf_counter() - started_s)
            spread = f"{median(times_s):.2f} s ({min(times_s):.2f} to {max(times_s):.2f})"
            print(f"`{' '.join(['abrlab solve', *flags])}` on 1,000 clients: {spread}")


if __name__ == "__main__":
    solvers()
    command()
