"""Cutting a batch into chunks of one shape, and spreading each over the devices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from grgjax._execution.batching import in_axes, sequential
from grgjax._execution.refilling import refilling
from grgjax._form.inputs import Inputs, Instance, Program, standardise
from grgjax._form.results import Outcome
from grgjax._solution import Solution
from grgjax._solve import _iterate, compiled, finish

AXIS = "instances"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """How chunks are solved. Equal plans share their compiled code."""

    batched: tuple[bool, ...]  # for each leaf of the inputs
    mesh: Mesh
    share: int  # the instances of a chunk that one device takes
    cpu_lanes: int
    other_lanes: int

    @property
    def chunk_size(self) -> int:
        return self.share * self.mesh.size

    def mask(self, inputs: Inputs) -> Any:
        return jax.tree.unflatten(jax.tree.structure(inputs), self.batched)

    def rows(self, size: int) -> np.ndarray:
        """The instance at each place of each chunk. From `size` on, they are padding.

        They are dealt like cards, so that a short or a sorted batch loads the devices evenly.
        """
        chunks = -(-size // self.chunk_size)
        dealt = np.arange(chunks * self.chunk_size).reshape(chunks, self.share, self.mesh.size)
        return dealt.swapaxes(1, 2).reshape(chunks, -1)


def _solve_chunk(program: Program, plan: Plan, inputs: Inputs, real: Array) -> Solution:
    """Solve one chunk. The devices exchange nothing until they are done."""
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    specs = jax.tree.map(lambda mapped: split if mapped else whole, plan.mask(inputs))
    solution = jax.shard_map(
        partial(_solve_share, program, plan),
        mesh=plan.mesh,
        in_specs=(specs, split),
        out_specs=split,
        check_vma=False,
    )(inputs, real)
    if plan.mesh.is_multi_process:
        return lax.with_sharding_constraint(solution, NamedSharding(plan.mesh, whole))
    return solution


def _solve_share(program: Program, plan: Plan, inputs: Inputs, real: Array) -> Solution:
    batched, instances = standardise_batch(program, plan.mask(inputs), inputs, real)
    route = lambda lanes: partial(_iterate_batch, program, lanes, batched)
    fixed = lax.stop_gradient(instances)
    if plan.cpu_lanes == plan.other_lanes:
        outcomes = route(plan.cpu_lanes)(fixed)
    else:
        outcomes = lax.platform_dependent(
            fixed, cpu=route(plan.cpu_lanes), default=route(plan.other_lanes)
        )
    return jax.vmap(partial(finish, program), (in_axes(batched), 0))(instances, outcomes)


def standardise_batch(
    program: Program, mask: Any, inputs: Inputs, real: Array
) -> tuple[Any, Instance]:
    """Which leaves of the instances have a batch axis, and the instances."""

    def one(inputs: Inputs, real: Array) -> Instance:
        instance = standardise(program, inputs)
        # Padding gets an invalid tolerance, which ends its solve before the first step.
        tol = jnp.where(real, instance.tolerances.optimality, -1.0)
        tolerances = instance.tolerances._replace(optimality=tol)
        return instance._replace(parameters=[], tolerances=tolerances)

    # The parameters go around the vmap, which would copy a shared one for each instance.
    instances = jax.vmap(one, (in_axes(mask), 0))(inputs, real)
    batched = jax.tree.map(lambda _: True, instances)._replace(parameters=mask.parameters)
    return batched, instances._replace(parameters=inputs.parameters)


def _iterate_batch(program: Program, lanes: int, batched: Any, instances: Instance) -> Outcome:
    if lanes == 1:
        return sequential(compiled(_iterate, program), batched, instances)
    return refilling(program, lanes, batched, instances).outcomes


def solve_traced(program: Program, plan: Plan, inputs: Inputs) -> Solution:
    """All chunks in one compiled loop, for `jit` and `grad`."""
    size = len(jax.tree.leaves(inputs)[plan.batched.index(True)])
    rows = plan.rows(size)

    def solve_chunk(rows: Array) -> Solution:
        take = lambda mapped, leaf: leaf[jnp.minimum(rows, size - 1)] if mapped else leaf
        return _solve_chunk(
            program, plan, jax.tree.map(take, plan.mask(inputs), inputs), rows < size
        )

    def in_order(leaf: Array) -> Array:
        dealt = leaf.reshape(len(rows), plan.mesh.size, plan.share, *leaf.shape[2:])
        return dealt.swapaxes(1, 2).reshape(rows.size, *leaf.shape[2:])[:size]

    return jax.tree.map(in_order, lax.map(solve_chunk, rows))


def solve_streamed(
    program: Program, plan: Plan, inputs: Inputs, size: int, progress: bool
) -> Solution:
    """Chunk after chunk into host memory. The devices hold two chunks at most."""
    mask, solve, chunks = plan.mask(inputs), compiled(_solve_chunk, program), plan.rows(size)
    whole, split = (NamedSharding(plan.mesh, PartitionSpec(*axis)) for axis in ([], [AXIS]))
    inputs = jax.tree.map(lambda b, leaf: leaf if b else _place(leaf, whole), mask, inputs)

    def launch(rows: np.ndarray) -> Solution:
        take = lambda b, leaf: _place(leaf[np.minimum(rows, size - 1)], split) if b else leaf
        return solve(plan, jax.tree.map(take, mask, inputs), _place(rows < size, split))

    with _progress_bar(size, progress) as advance:
        running = launch(chunks[0])
        result = jax.tree.map(lambda leaf: np.empty((size, *leaf.shape[1:]), leaf.dtype), running)
        for number, rows in enumerate(chunks, 1):
            finished, real = running, rows < size
            if number < len(chunks):
                running = launch(chunks[number])  # the devices work while the host copies
            for stored, new in zip(*map(jax.tree.leaves, (result, finished)), strict=True):
                stored[rows[real]] = np.asarray(new)[real]
            advance(int(real.sum()))
    return result


def _place(leaf: Any, sharding: NamedSharding) -> Any:
    """Give this process's devices their part. A Python number stays, to keep its weak type."""
    if not isinstance(leaf, np.ndarray | jax.Array):
        return leaf
    if sharding.is_fully_addressable:
        return jax.device_put(leaf, sharding)
    return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)


@contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda done: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm.") from None
    with tqdm(total=total, unit="solve", disable=jax.process_index() > 0) as bar:
        yield bar.update
