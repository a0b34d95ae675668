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
from .throughput.measure import in_turns, setup, timed
from .workers import Crash, run_all, use_one_core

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


def measure(family: str, solvers: list[str], count: int) -> list[Row]:
    rng = np.random.default_rng(0)
    batch = stack([FAMILIES[family](rng) for _ in range(count)])
    best, _ = by_highs(batch)()
    values = lambda x: np.sum(batch.c[: len(best)] * np.array(x)[: len(best)], axis=1)
    jax.devices()  # starting the backend is no part of compiling
    built = [timed(partial(SOLVERS[solver], batch)) for solver in solvers]
    times, rows = in_turns([run for _, run in built]), []
    for solver, (compile_seconds, run), seconds in zip(solvers, built, times, strict=True):
        x, claimed = run()
        right = np.isclose(values(x), values(best), rtol=1e-6, atol=1e-6)
        row = {"solver": solver, "instances": len(x), "solves_per_s": len(x) / seconds}
        row["agree_with_highs"] = float(np.mean(right & np.ravel(claimed)[: len(best)]))
        rows.append(row | {"compile_s": compile_seconds})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.linear", description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--batch", type=int, default=2048)
    parser.add_argument("--no-tune", action="store_true", help="do not call grg.tune_cpu()")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    use_one_core()
    jobs = [(family, args.solvers, args.batch) for family in FAMILIES]
    results = run_all(measure, jobs, partial(setup, tune=not args.no_tune))
    rows = [
        {"family": family, **as_row(row)}
        for family, result in zip(FAMILIES, results, strict=True)
        for row in ([result] if isinstance(result, Crash) else result)
    ]
    ours = {row["family"]: row.get("solves_per_s") for row in rows if row.get("solver") == "grgjax"}
    for row in rows:
        if ours.get(row["family"]) and "solves_per_s" in row:
            row["grgjax_over_this"] = ours[row["family"]] / row["solves_per_s"]
    title = f"Dense {ROWS} x {VARIABLES} linear programs, one CPU core each, float64"
    print_table(title, rows)
    save(args.json, title=title, results=rows)


if __name__ == "__main__":
    main()
