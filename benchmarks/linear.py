"""Time linprog on batches of dense 10 x 20 LPs beside linrax and HiGHS, on one core each."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import linprog as highs

import grgjax as grg

from .linear_programs import LP, dense, stack
from .report import Row, as_row, print_table, save
from .throughput.measure import best_time, setup, timed
from .workers import run_all, use_one_core

ROWS, VARIABLES = 10, 20
CHECKED = 256  # instances that HiGHS solves, and on which every solver's values are checked


def packing(rng: np.random.Generator) -> LP:
    """Positive data, so that the origin is feasible."""
    A, b, c = rng.random((ROWS, VARIABLES)), 1 + rng.random(ROWS), -rng.random(VARIABLES)
    return dense(rng, VARIABLES, ROWS, 0)._replace(c=c, A_ub=A, b_ub=b)


FAMILIES: dict[str, Callable[[np.random.Generator], LP]] = {
    "packing": packing,
    "inequalities": lambda rng: dense(rng, VARIABLES, ROWS, 0),
    "equalities": lambda rng: dense(rng, VARIABLES, 0, ROWS),
}


def by_grgjax(batch: LP) -> Callable[[], Any]:
    def one(*data: Any) -> tuple[Any, Any]:
        sol = grg.linprog(*data)
        return sol.x, sol.success

    return vmapped(one, batch)


def by_linrax(batch: LP) -> Callable[[], Any]:
    import linrax

    def one(*data: Any) -> tuple[Any, Any]:
        step, verdict = linrax.linprog(*data)
        return step.x, verdict.success

    return vmapped(one, batch)


def vmapped(one: Callable[..., Any], batch: LP) -> Callable[[], Any]:
    data = jax.device_put(batch[:5])
    compiled = jax.jit(jax.vmap(one)).lower(*data).compile()
    return lambda: jax.block_until_ready(compiled(*data))


def by_highs(batch: LP) -> Callable[[], Any]:
    def run() -> tuple[Any, Any]:
        results = [highs(*(part[i] for part in batch[:5])) for i in range(len(batch.c))[:CHECKED]]
        return np.array([r.x for r in results]), np.array([r.success for r in results])

    return run


SOLVERS = {"grgjax": by_grgjax, "linrax": by_linrax, "highs": by_highs}


def measure(family: str, solver: str, count: int) -> Row:
    rng = np.random.default_rng(0)
    batch = stack([FAMILIES[family](rng) for _ in range(count)])
    jax.devices()  # starting the backend is no part of compiling
    compile_seconds, run = timed(lambda: SOLVERS[solver](batch))
    seconds, (x, claimed) = best_time(run)
    best, _ = by_highs(batch)()
    value, least = (np.sum(batch.c[: len(best)] * v[: len(best)], 1) for v in (np.array(x), best))
    right = np.isclose(value, least, rtol=1e-6, atol=1e-6) & np.ravel(claimed)[: len(best)]
    return {
        "instances": len(x),
        "solves_per_s": len(x) / seconds,
        "agree_with_highs": float(right.mean()),
        "compile_s": compile_seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.linear", description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--batch", type=int, default=2048)
    parser.add_argument("--no-tune", action="store_true", help="do not call grg.tune_cpu()")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    use_one_core()
    jobs = [(family, solver, args.batch) for family in FAMILIES for solver in args.solvers]
    results = run_all(measure, jobs, partial(setup, tune=not args.no_tune))
    rows = [
        {"family": family, "solver": solver, **as_row(result)}
        for (family, solver, _), result in zip(jobs, results, strict=True)
    ]
    ours = {row["family"]: row.get("solves_per_s") for row in rows if row["solver"] == "grgjax"}
    for row in rows:
        if ours.get(row["family"]) and "solves_per_s" in row:
            row["grgjax_over_this"] = ours[row["family"]] / row["solves_per_s"]
    title = f"Dense {ROWS} x {VARIABLES} linear programs, one CPU core each, float64"
    print_table(title, rows)
    save(args.json, title=title, results=rows)


if __name__ == "__main__":
    main()
