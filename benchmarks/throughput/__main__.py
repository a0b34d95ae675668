"""Measure verified solves per second for grgjax and its peers, on one core each."""

import argparse
import operator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from tqdm import tqdm

from ..families import FAMILIES
from ..report import Row, as_row, print_table, save
from ..workers import Crash, run_all, use_one_core
from .measure import compare, device, measure_float32, setup
from .solvers import SOLVERS

SLOW = ("septal", "slsqp-jax")  # run on request, and on hs71 unless families are named


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.throughput", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", help=f"any of {', '.join(FAMILIES)} (default: all)")
    add("--solvers", nargs="+", choices=SOLVERS, default=[s for s in SOLVERS if s not in SLOW])
    add("--batch", type=int, help="instances for grgjax (default: 2048; a GPU wants more)")
    add("--float32", action="store_true", help="check grgjax in float32 against float64")
    add("--no-tune", action="store_true", help="do not call grg.tune_cpu()")
    add("--json", type=Path, metavar="FILE")
    add("--chart", type=Path, metavar="FILE.png")
    args = parser.parse_args()
    if unknown := set(args.families) - set(FAMILIES):
        parser.error(f"no such family: {' '.join(sorted(unknown))}")
    return args


def job(family: str, args: argparse.Namespace) -> tuple:
    count = args.batch or SOLVERS["grgjax"].count // (4 if family == "pendulum" else 1)
    if args.float32:
        return measure_float32, FAMILIES[family], count
    solvers = {
        name: SOLVERS[name]._replace(count=count) if name == "grgjax" else SOLVERS[name]
        for name in args.solvers
        if name not in SLOW or args.families or family == "hs71"
    }
    return compare, solvers, FAMILIES[family]


def ratios(rows: list[Row]) -> list[Row]:
    """grgjax's rate over each peer's, on the families where both solved something."""
    rates: dict[str, Row] = {}
    for row in rows:
        if row.get("solves_per_s"):
            rates.setdefault(row["solver"], {})[row["family"]] = row["solves_per_s"]
    ours, table = rates.pop("grgjax", {}), []
    for peer, theirs in rates.items():
        if ratio := {family: ours[family] / theirs[family] for family in theirs if family in ours}:
            table.append({"peer": peer, **ratio, "geometric_mean": geometric_mean(ratio.values())})
    return table


def main() -> None:
    args = parse()
    use_one_core()
    families = args.families or list(FAMILIES)
    jobs = [(device,), *(job(family, args) for family in families)]
    results = run_all(operator.call, jobs, partial(setup, tune=not args.no_tune))
    where, rows = next(results), []
    for family, result in zip(tqdm(families), results, strict=True):
        for solver, row in ({"-": result} if isinstance(result, Crash) else result).items():
            row = as_row(row, omit=("ms_per_instance", "peak_MB"))
            rows.append({"family": family, "solver": solver, **row})
    title = "One CPU core each" if where == "cpu" else f"JAX solvers on {where}, others on one core"
    title += ", float32" if args.float32 else ", float64"
    title += ", without tune_cpu()" if args.no_tune else ""
    print_table(title, rows)
    if table := ratios(rows):
        print_table("grgjax's rate over each peer's", table)
    save(args.json, title=title, results=rows, ratios=table)
    if args.chart:
        from .chart import draw

        draw(rows, title, args.chart)


if __name__ == "__main__":
    main()
