"""Time one solver on one family, and count only the answers that the judge accepts."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import grgjax as grg

from .. import instances
from ..families import Batch
from ..report import Row
from ..workers import peak_memory
from .solvers import Builder, Maker, grgjax

POOL = 2048  # every solver takes the first instances of the same draw
PILOT = 32  # instances on which a solver's settings are compared
CLOSE = 1e-3  # how near a float32 answer must come


def setup(tune: bool = True) -> None:
    if tune:
        grg.tune_cpu()
    jax.config.update("jax_enable_x64", True)


def first(make: Maker, count: int) -> Batch:
    starts, parameters = instances.draw(make(jnp), max(count, POOL))
    return starts[:count], parameters[:count]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_time(call: Callable[[], Any], repeats: int = 10, budget: float = 1.5) -> tuple[float, Any]:
    """The least time of a few calls, stopping early once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        seconds, result = timed(call)
        times.append(seconds)
    return min(times), result


def measure(build: Builder, make: Maker, count: int, repeats: int = 10) -> Row:
    batch = first(make, count)
    jax.devices()  # starting the backend is no part of compiling
    compile_seconds, run = timed(lambda: build(make, batch))
    seconds, result = best_time(run.solve, repeats)
    memory = peak_memory()  # before the judge adds its own
    answers = run.read(result)
    claimed = np.broadcast_to(answers.claimed, count)
    solved = int(instances.verify(make(jnp), answers.x, batch[1], claimed).sum())
    mean = lambda counts: None if counts is None else float(np.mean(counts))
    return {
        "instances": count,
        "solves_per_s": solved / seconds,
        "solved": solved / count,
        "iterations": mean(answers.iterations),
        "evaluations": mean(answers.evaluations),
        "compile_s": compile_seconds,
        "ms_per_instance": 1e3 * seconds / count,
        "peak_MB": memory / 1e6,
    }


def measure_fastest(settings: dict[str, Builder], make: Maker, count: int) -> Row:
    """Measure the setting with the most verified solves per second in a short pilot."""

    def rate(name: str) -> float:
        try:
            return measure(settings[name], make, PILOT, repeats=3)["solves_per_s"]
        except RuntimeError:  # CasADi gives up a whole batch when one instance meets a NaN
            return 0.0

    fastest = max(settings, key=rate) if len(settings) > 1 else next(iter(settings))
    return {"setting": fastest, **measure(settings[fastest], make, count)}


def measure_float32(make: Maker, count: int) -> Row:
    """How often grgjax in float32 comes close to a minimum that the judge verifies in float64."""
    family, (starts, p) = make(jnp), first(make, count)
    with jax.enable_x64(False):
        compile_seconds, run = timed(lambda: grgjax(make, (starts, p)))
        seconds, sol = best_time(run.solve)
    sol = jax.device_get(sol)
    objective, violation, _ = np.transpose(instances.measure(family, sol.x, p))
    converged = sol.success & (violation <= CLOSE)
    solve64 = jax.jit(jax.vmap(instances.solver(family)))

    def close_to_minimum_from(x0: np.ndarray) -> np.ndarray:
        exact = jax.device_get(solve64(x0, p))
        close = np.abs(objective - exact.fun) <= CLOSE * np.abs(exact.fun)
        return converged & close & instances.verify(family, exact.x, p, exact.success)

    same = close_to_minimum_from(starts)
    other = close_to_minimum_from(sol.x.astype(float)) & ~same
    return {
        "instances": count,
        "solves_per_s": float(np.sum(same | other) / seconds),
        "solved": float(np.mean(same | other)),
        "same_minimum": float(same.mean()),
        "other_minimum": float(other.mean()),
        "claimed": float(sol.success.mean()),
        "iterations": float(sol.iterations.mean()),
        "evaluations": float(sol.evaluations.mean()),
        "compile_s": compile_seconds,
    }


def device() -> str:
    return jax.devices()[0].device_kind
