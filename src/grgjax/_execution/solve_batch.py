"""`solve_batch`: more instances than one `vmap` should hold."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from grgjax._execution.batching import leading_size, named_leaves
from grgjax._execution.chunks import AXIS, Plan, solve_streamed, solve_traced
from grgjax._form.inputs import Inputs, Program, prepare
from grgjax._form.trees import NUMBER, Batched
from grgjax._solution import Solution
from grgjax._solve import compiled

# The defaults for one device, which shrink until a chunk, and the lanes, each fit in MEMORY bytes.
CPU_SHARE, ACCELERATOR_SHARE, LANES = 4096, 65536, 4096
MEMORY = 2**28


def solve_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    maximize: bool = False,
    chunk_size: int | None = None,
    lanes: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Solve many instances of one problem, in chunks that are spread over all devices.

    Write the call to `minimize`, and wrap in `Batched` whatever differs between the instances:
    the start, arguments, bounds, a constraint's limits or matrix, tolerances or a warm start.

        >>> targets = grg.Batched(jnp.array([-1.0, 0.5, 2.0]))
        >>> grg.solve_batch(lambda x, t: (x - t) ** 2, 0.0, (targets,), lower=0, upper=1).x.round(4)
        array([0. , 0.5, 1. ])

    After `jax.distributed.initialize`, every process makes the same call and gets every answer.

    Args:
        fun, x0, args: As for `minimize`.
        maximize: Whether to seek maxima.
        chunk_size: The instances solved in one call to the devices, all of them together. The
            default follows the size of the problem, so that no batch size compiles again.
        lanes: The instances that each device steps in lockstep, refilled as they finish. The
            default is 1 on a CPU, and up to 4,096 elsewhere.
        devices: The devices to use; by default `jax.devices()`.
        progress: Whether to show a progress bar. It needs tqdm, and not to be under `jit`.
        **options: `lower`, `upper`, `constraints` and the other keywords of `minimize`.

    Returns:
        A `Solution` with a leading axis. Its arrays are NumPy's, in host memory, unless the call
        is under `jit` or another transformation.
    """
    _check_count("chunk_size", chunk_size)
    _check_count("lanes", lanes)
    mesh = _read_devices(devices)
    arguments = {"x0": x0, "args": args, **options}
    program, inputs, batched, size = prepare_batch(-1 if maximize else 1, fun, arguments)
    plan = _plan(program, inputs, batched, mesh, chunk_size, lanes)
    if _is_traced(inputs):
        if progress:
            raise ValueError("progress=True needs the host, so not jit, grad or vmap around it.")
        plan = replace(plan, share=min(plan.share, -(-size // mesh.size)))
        return compiled(solve_traced, program)(plan, inputs)
    # The platform is known here, so the other route need not even be traced.
    lanes = plan.cpu_lanes if _on_cpu(mesh) else plan.other_lanes
    plan = replace(plan, cpu_lanes=lanes, other_lanes=lanes)
    return solve_streamed(program, plan, inputs, size, progress)


def prepare_batch(
    sign: int, fun: Callable[..., Any], arguments: dict[str, Any]
) -> tuple[Program, Inputs, tuple[bool, ...], int]:
    """The program, the inputs of the whole batch, which of their leaves vary, and its size."""
    found: list[tuple[str, Any, Any]] = []  # the name, the batch, and what stands in for it

    def stand_in(name: str, node: Any) -> Any:
        if not isinstance(node, Batched):
            return node
        value = jax.tree.map(_as_array, node.value, is_leaf=_is_numbers)
        named = named_leaves(name, value)
        if named:
            leading_size(named)
        firsts = [leaf[0, ...] for _, leaf in named]
        found.extend((*pair, first) for pair, first in zip(named, firsts, strict=True))
        return jax.tree.unflatten(jax.tree.structure(value), firsts)

    one = {
        name: jax.tree.map_with_path(
            lambda path, node, name=name: stand_in(name + jax.tree_util.keystr(path), node), value
        )
        for name, value in arguments.items()
    }
    if not found:
        raise ValueError(
            "Nothing is batched. Wrap what differs between the instances, as in "
            "grg.solve_batch(fun, grg.Batched(starts), (grg.Batched(p),))."
        )
    size = leading_size([(name, batch) for name, batch, _ in found])
    program, inputs = prepare(sign, fun, **one)

    # `prepare` hands arrays on untouched, so each stand-in can be told by its identity.
    leaves, structure = jax.tree.flatten(inputs)
    batches, kept = {id(first): batch for _, batch, first in found}, set(map(id, leaves))
    for name, _, first in found:
        if id(first) not in kept and not name.startswith("warm_start"):
            raise ValueError(
                f"{name} cannot be batched. grg.Batched takes a whole array in x0, args, the "
                "bounds, the constraints, the tolerances or warm_start."
            )
    inputs = jax.tree.unflatten(structure, [batches.get(id(leaf), leaf) for leaf in leaves])
    return program, inputs, tuple(id(leaf) in batches for leaf in leaves), size


def _is_numbers(node: Any) -> bool:
    """A list of plain numbers, perhaps nested, which stands for an array."""
    return type(node) is list and all(isinstance(n, NUMBER) or _is_numbers(n) for n in node)


def _as_array(node: Any) -> Any:
    """On the host where it can be, for slicing there compiles nothing."""
    key = isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key)
    return node if key or isinstance(node, jax.core.Tracer) else np.asarray(node)


def _plan(
    program: Program,
    inputs: Inputs,
    batched: tuple[bool, ...],
    mesh: Mesh,
    chunk_size: int | None,
    lanes: int | None,
) -> Plan:
    model = program.model
    width = model.variables.size + sum(output.size for output in model.outputs)
    pairs = zip(batched, jax.tree.leaves(inputs), strict=True)
    data = sum(leaf.nbytes // len(leaf) for mapped, leaf in pairs if mapped)
    # Rough counts of the vectors that an instance keeps, and of the matrices that a lane does.
    instance = data + (24 + 3 * program.history_rows) * width * model.dtype.itemsize
    lane = instance + 8 * width**2 * model.dtype.itemsize
    fit = lambda most, size: max(1, min(most, MEMORY // size))
    share = fit(CPU_SHARE if _on_cpu(mesh) else ACCELERATOR_SHARE, instance)
    if chunk_size is not None:
        share = -(-int(chunk_size) // mesh.size)
    return Plan(batched, mesh, share, lanes or 1, lanes or fit(LANES, lane))


def _on_cpu(mesh: Mesh) -> bool:
    return mesh.devices[0].platform == "cpu"


def _is_traced(inputs: Inputs) -> bool:
    """Under `jit` even an operation on constants gives a tracer."""
    leaves = [lax.iota(np.int32, 1), *jax.tree.leaves(inputs)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _check_count(name: str, value: Any) -> None:
    if value is not None and (not isinstance(value, numbers.Integral) or int(value) < 1):
        raise ValueError(f"{name} must be a positive int or None, not {value!r}.")


def _read_devices(devices: Any) -> Mesh:
    devices = jax.devices() if devices is None else devices
    listed = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
    if not (listed and 0 < len(devices) == len(set(devices))):
        raise ValueError(
            f"devices must be a list of distinct devices, such as jax.devices()[:2], "
            f"not {devices!r}."
        )
    return Mesh(np.array(devices), (AXIS,))
