"""How `vmap` maps a solve: one instance after another on a CPU, in lockstep elsewhere.

In lockstep every loop runs for as long as its slowest lane needs. That is the price of using an
accelerator's width, but on a CPU it buys nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def by_platform(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`solve`, with a batching rule that picks its route when the program is compiled."""
    batchable = jax.custom_batching.custom_vmap(solve)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], data: Any) -> tuple[Any, Any]:
        result = lax.platform_dependent(
            data,
            cpu=lambda data: sequential(batchable, batched[0], data),
            default=lambda data: lockstep(solve, batched[0], data),
        )
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def sequential(solve: Callable[[Any], Any], batched: Any, data: Any) -> Any:
    """Map over the leaves of `data` that are `batched`. The others are shared, not copied."""
    lanes = jax.tree.map(lambda mapped, leaf: leaf if mapped else None, batched, data)
    fill = lambda mapped, lane, shared: lane if mapped else shared
    return lax.map(lambda lane: solve(jax.tree.map(fill, batched, lane, data)), lanes)


def lockstep(solve: Callable[[Any], Any], batched: Any, data: Any) -> Any:
    axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched)
    return jax.vmap(solve, (axes,))(data)
