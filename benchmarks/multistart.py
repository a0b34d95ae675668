"""Seek the known global minima of five CEC 2006 problems, beside SciPy's global solvers."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from tqdm import tqdm

import grgjax as grg

from .families import Vector
from .report import Row, as_row, print_table, save
from .throughput.measure import setup, timed
from .workers import limit_memory, run_all, use_one_core

TOLERANCE = 1e-4  # of the violation, and of the objective relative to max(1, |minimum|)
MEMORY = 3 * 10**9  # shgo's triangulation grows exponentially with the dimension


class Problem(NamedTuple):
    """Minimise objective(x) with lower <= x <= upper, and rows(x) <= 0 or = 0."""

    objective: Callable
    rows: Callable
    lower: list[float]
    upper: list[float]
    minimum: float
    equalities: bool = False


def g01(xp: Any) -> Problem:
    def rows(x: Vector) -> Vector:
        i, j = np.array([0, 0, 1]), np.array([1, 2, 2])
        pairs = 2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10
        return xp.hstack([pairs, x[9:12] - 8 * x[:3], x[9:12] - 2 * x[3:9:2] - x[4:9:2]])

    objective = lambda x: 5 * xp.sum(x[:4] - x[:4] ** 2) - xp.sum(x[4:])
    return Problem(objective, rows, [0] * 13, [1] * 9 + [100] * 3 + [1], -15.0)


def g06(xp: Any) -> Problem:
    squared = lambda x, centre: (x[0] - centre) ** 2 + (x[1] - 5) ** 2
    rows = lambda x: xp.array([100 - squared(x, 5), squared(x, 6) - 82.81])
    objective = lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3
    return Problem(objective, rows, [13, 0], [100, 100], -6961.81387558)


def g08(xp: Any) -> Problem:
    wave = lambda t: xp.sin(2 * np.pi * t)
    objective = lambda x: -(wave(x[0]) ** 3) * wave(x[1]) / (x[0] ** 3 * (x[0] + x[1]))
    rows = lambda x: xp.array([x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2])
    return Problem(objective, rows, [0, 0], [10, 10], -0.0958250414)


def g13(xp: Any) -> Problem:
    """The minimum is that with exact equalities."""
    rows = lambda x: xp.array(
        [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    )
    limit = [2.3, 2.3, 3.2, 3.2, 3.2]
    return Problem(lambda x: xp.exp(x.prod()), rows, [-b for b in limit], limit, 0.0539498, True)


def g18(xp: Any) -> Problem:
    def rows(x: Vector) -> Vector:
        a, b, c, d, e, f, g, h, i = x
        across = xp.array([c, 0 * i, e, a, a - e, a - g, c - e, c - g, g])
        up = xp.array([d, i, f, b - i, b - f, b - h, d - f, d - h, h - i])
        return xp.hstack([across**2 + up**2 - 1, b * c - a * d, -c * i, e * i, f * g - e * h])

    objective = lambda x: 0.5 * xp.sum(rows(x)[9:])
    return Problem(objective, rows, [-10] * 8 + [0], [10] * 8 + [20], -0.8660254038)


PROBLEMS = {make.__name__: make for make in (g01, g06, g08, g13, g18)}
Search = Callable[[int], tuple[Any, Row]]  # seed -> the point, and what else to report


def multistart(make: Callable, args: argparse.Namespace) -> Search:
    problem = make(jnp)
    lower, upper = np.array([problem.lower, problem.upper], float)
    options = {"lower": lower, "upper": upper, "count": args.count}
    options["constraints"] = (grg.eq if problem.equalities else grg.le)(problem.rows)

    def solve(seed: int) -> Any:
        x0, key = (lower + upper) / 2, jax.random.key(seed)
        return jax.device_get(grg.multistart(problem.objective, x0, key=key, **options))

    def search(seed: int) -> tuple[Any, Row]:
        result = solve(seed)
        best = result.hits[result.values <= result.best.fun + TOLERANCE].sum()
        solved = result.status_counts[grg.Status.OPTIMAL]
        counts = {"starts_solved": solved, "starts_at_best": best, "minima": result.found}
        return result.best.x, {"compile_s": first} | {k: int(v) for k, v in counts.items()}

    first, _ = timed(lambda: solve(0))
    return search


def for_scipy(make: Callable, slack: float = 0.0) -> Row:
    """`slack` widens the equalities, which a population never meets exactly."""
    problem = make(np)
    limits = (-slack, slack) if problem.equalities else (-np.inf, 0.0)
    return {
        "func": problem.objective,
        "bounds": list(zip(problem.lower, problem.upper, strict=True)),
        "constraints": optimize.NonlinearConstraint(problem.rows, *limits),
    }


def differential_evolution(make: Callable, args: argparse.Namespace) -> Search:
    def search(seed: int) -> tuple[Any, Row]:
        deadline = time.perf_counter() + args.seconds
        late = lambda intermediate_result: time.perf_counter() > deadline
        options = for_scipy(make, TOLERANCE) | {"rng": seed, "callback": late}
        return optimize.differential_evolution(**options).x, {}

    return search


def shgo(make: Callable, args: argparse.Namespace) -> Search:
    return lambda seed: (optimize.shgo(**for_scipy(make)).x, {})


def shgo_sobol(make: Callable, args: argparse.Namespace) -> Search:
    options = for_scipy(make) | {"n": args.count, "sampling_method": "sobol"}
    return lambda seed: (optimize.shgo(**options).x, {})


SOLVERS = {s.__name__: s for s in (multistart, differential_evolution, shgo, shgo_sobol)}


def value(problem: Problem, x: Any) -> float:
    """The objective, or infinity if there is no point or it is infeasible."""
    if x is None:
        return np.inf
    rows = problem.rows(x)
    excess = np.hstack(
        [abs(rows) if problem.equalities else rows, problem.lower - x, x - problem.upper]
    )
    return float(problem.objective(x)) if excess.max() <= TOLERANCE else np.inf


def measure(name: str, solver: str, args: argparse.Namespace) -> Row:
    warnings.simplefilter("ignore")
    if solver != "multistart":
        limit_memory(MEMORY)
    problem, search = PROBLEMS[name](np), SOLVERS[solver](PROBLEMS[name], args)
    seeds = range(1 if solver.startswith("shgo") else args.seeds)  # shgo takes no seed
    runs = [timed(lambda seed=seed: search(seed)) for seed in seeds]
    values = [value(problem, x) for _, (x, _) in runs]
    enough = problem.minimum + TOLERANCE * max(1, abs(problem.minimum))
    return {
        "found": f"{sum(v <= enough for v in values)}/{len(values)}",
        "median_value": f"{statistics.median(values):.7g}",
        "median_s": statistics.median(seconds for seconds, _ in runs),
    } | {key: statistics.median(extra[key] for _, (_, extra) in runs) for key in runs[0][1][1]}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.multistart", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--count", type=int, default=256, help="starts, and points for shgo_sobol")
    add("--seeds", type=int, default=5)
    add("--seconds", type=float, default=20, help="the limit on one run of a SciPy solver")
    add("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    use_one_core()
    rows = []
    for name, solver in tqdm([(name, s) for name in args.problems for s in args.solvers]):
        # shgo cannot be asked to stop, so its process is ended.
        seconds = args.seconds if solver.startswith("shgo") else 120 + 2 * args.seeds * args.seconds
        (result,) = run_all(measure, [(name, solver, args)], setup, seconds=seconds)
        known = f"{PROBLEMS[name](np).minimum:.7g}"
        rows.append({"problem": name, "minimum": known, "solver": solver} | as_row(result))
    print_table("Runs that found the global minimum, on one core", rows)
    save(args.json, multistart=rows)


if __name__ == "__main__":
    main()
