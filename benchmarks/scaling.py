"""How mhcli's time and memory grow with the size of the model, the data and the run."""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.default_models import Case, crossed, dense
from benchmarks.defaults import default_run
from benchmarks.mhcli_command import mhcli_run
from benchmarks.models import write_data
from benchmarks.options import Options
from benchmarks.process import RunFailed, time_and_peak_megabytes, time_processes
from benchmarks.report import figure, print_table, progress

CHAINS = 8
REPEATS = 3
ROWS_PER_GROUP = 20
ISING_SITE_UPDATES = 100_000_000  # per chain, in the longer run
HIERARCHY_ROW_VISITS = 100_000_000

Keys = dict[str, Any]


def simulated_rows(rows: int, folder: Path) -> str:
    """A CSV that serves both the hierarchy and the regression."""
    rng = np.random.default_rng(1)
    group, x = np.arange(rows) // ROWS_PER_GROUP, rng.normal(size=rows)
    y = rng.normal(size=group.max() + 1)[group] + 0.5 * x + rng.normal(size=rows)
    table = np.column_stack([group + 1, x, y, rng.logistic(x) > 0])
    path = folder / f"rows_{rows}.csv"
    np.savetxt(path, table, fmt="%d,%.6f,%.6f,%d", header="group,x,y,outcome", comments="")
    return str(path)


def sweep_seconds(
    options: Options, folder: Path, model: str, data: str | Keys, sweeps: int, iterations: int = 1, **others: Any
) -> float:
    """The difference between two run lengths, which leaves out start-up. Each is the fastest of a few tries.

    A sweep is so many `iterations`.
    """

    def seconds(thin: int) -> float:
        keys = {"data": data, "chains": CHAINS, "burn_in": 0, "draws": 10, "thin": thin * iterations} | others
        command = mhcli_run(options, model, folder / "draws.npz", "--no-summary", "--threads", "1", **keys)
        return min(time_processes([command]) for _ in range(REPEATS))

    thin = max(2, options.scaled(sweeps) // 10)
    return (seconds(thin) - seconds(1)) / (10 * (thin - 1))


def print_sweeps(title: str, unit: str, costs: dict[str, float]) -> None:
    smallest = next(iter(costs.values()))
    rows = [[size, figure(cost * 1e9 / CHAINS), figure(cost / smallest)] for size, cost in costs.items()]
    print_table(f"scaling: {title}, {CHAINS} chains, one thread", ("size", f"ns per {unit} per chain", "÷ first"), rows)


def ising(options: Options, folder: Path) -> None:
    seconds = partial(sweep_seconds, options, folder, "ising")
    costs = {}
    for side, order in product((20, 200), ("systematic", "random")):
        sites, blocks = side**2, [{"update": "s", "each": True, "order": order, "proposal": "gibbs"}]
        sweep = seconds({"side": side}, ISING_SITE_UPDATES // sites, sites if order == "random" else 1, blocks=blocks)
        costs[f"{side} × {side}, {order} order"] = sweep / sites
    print_sweeps("Ising Gibbs sweep", "site", costs)


def hierarchy(options: Options, folder: Path) -> None:
    seconds = partial(sweep_seconds, options, folder, "hierarchy")
    costs = {
        f"{rows:,} rows": seconds(simulated_rows(rows, folder), HIERARCHY_ROW_VISITS // rows) / rows
        for rows in (1_000, 100_000)
    }
    print_sweeps("hierarchy Gibbs sweep", "row", costs)


def print_footprints(
    title: str, options: Options, folder: Path, model: str, cases: dict[str, Keys], *flags: str
) -> None:
    commands = [
        mhcli_run(options, model, folder / "draws.npz", *flags, chains=CHAINS, burn_in=0, **keys)
        for keys in cases.values()
    ]
    print_costs(title, dict(zip(cases, map(time_and_peak_megabytes, commands), strict=True)))


def print_costs(title: str, cases: dict[str, tuple[float, float]]) -> None:
    costs = np.array(list(cases.values()))
    rows = [[label, *map(figure, (*cost, *cost / costs[0]))] for label, cost in zip(cases, costs, strict=True)]
    header = ("case", "seconds", "peak RSS, MB", "time ÷ first", "memory ÷ first")
    print_table(f"scaling: {title}, {CHAINS} chains", header, rows)


def first_draw(options: Options, folder: Path) -> None:
    cases = {f"{rows:,} rows": {"data": simulated_rows(rows, folder), "draws": 1} for rows in (1_000, 1_000_000)}
    print_footprints(
        "a regression from its CSV to the first draw", options, folder, "regression", cases, "--no-summary"
    )


def wide_run(parameters: int, draws: int) -> tuple[str, Keys]:
    return f"{draws:,} draws × {parameters:,} parameters", {"data": {"size": parameters}, "draws": draws}


def memory(options: Options, folder: Path) -> None:
    cases = dict([wide_run(1_000, options.scaled(32_000))])
    print_footprints("sampling and summarising a large run", options, folder, "wide", cases)


def tenfold(options: Options, folder: Path) -> None:
    draws = options.scaled(2_000)
    cases = {f"{rows:,} rows": {"data": simulated_rows(rows, folder), "draws": draws} for rows in (10_000, 100_000)}
    print_footprints("ten times the rows", options, folder, "regression", cases)
    cases = dict([wide_run(100, draws), wide_run(1_000, draws), wide_run(100, 10 * draws)])
    print_footprints("ten times the parameters or the draws", options, folder, "wide", cases)


def many_rows(options: Options, folder: Path) -> None:
    for make, rows in ((dense, 20_000), (crossed, 50_000)):
        costs = {}
        for count in (options.scaled(rows), 10 * options.scaled(rows)):
            case = make(np.random.default_rng(options.seed), count)
            command = default_run(case, write_data(case.data, folder / "data.json"), options, folder / "draws.npz")
            costs[f"{count:,} rows"] = time_and_peak_megabytes(command)
        print_costs(f"a default run of {make.__name__}", costs)


def statements(options: Options, folder: Path) -> None:
    costs = {}
    for count in (25, 250):
        lines = (f"t{k} ~ student_t(4, m, s)\ny{k} ~ poisson_log(t{k})" for k in range(count))
        case = Case(
            "\n".join(["m ~ normal(0, 5)\ns ~ half_normal(2)", *lines]),
            {f"y{k}": [k % 5, k % 3] for k in range(count)},
            "",
        )
        command = default_run(case, write_data(case.data, folder / "data.json"), options, folder / "draws.npz")
        costs[f"{2 * count + 2} statements"] = time_and_peak_megabytes(command)
    print_costs("a default run of a hierarchy that is written out", costs)


CASES: dict[str, Callable[[Options, Path], None]] = {
    case.__name__: case for case in (ising, hierarchy, first_draw, memory, tenfold, many_rows, statements)
}


def run(options: Options) -> bool:
    finished = True
    for name in filter(options.wants_model, CASES):
        progress(f"scaling: {name}")
        with tempfile.TemporaryDirectory() as folder:
            try:
                CASES[name](options, Path(folder))
            except RunFailed as failure:
                print(f"\n**scaling: {name} failed**: {failure}.", flush=True)
                finished = False
    return finished
