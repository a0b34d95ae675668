"""Measure verified solves per second for grgjax and its peers, on one core each."""

import argparse
import operator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from tqdm import tqdm

from ..families import FAMILIES
from ..report import Row, as_row, print_table, save
from ..workers import run_all, use_one_core
from .measure import device, measure_fastest, measure_float32, setup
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


def job(family: str, solver: str, args: argparse.Namespace) -> tuple:
    count, settings = SOLVERS[solver]
    if solver == "grgjax":
        count = args.batch or (count // 4 if family == "pendulum" else count)
    if args.float32:
        return measure_float32, FAMILIES[family], count
    return measure_fastest, settings, FAMILIES[family], count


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
    pairs = [
        (family, solver)
        for family in args.families or FAMILIES
        for solver in (["grgjax"] if args.float32 else args.solvers)
        if solver not in SLOW or args.families or family == "hs71"
    ]
    jobs = [(device,), *(job(family, solver, args) for family, solver in pairs)]
    results = run_all(operator.call, jobs, partial(setup, tune=not args.no_tune))
    where = next(results)
    rows = [
        {"family": family, "solver": solver, **as_row(result, omit=("ms_per_instance", "peak_MB"))}
        for (family, solver), result in zip(tqdm(pairs), results, strict=True)
    ]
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
