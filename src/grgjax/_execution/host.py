"""Whether a call runs at once, or is being traced."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is around us."""
    return get_opaque_trace_state() == _eager_state()


@cache
def _eager_state() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def under_jit() -> bool:
    """Whether a program is being staged out. There, even an operation on constants is traced."""
    return not is_eager() and isinstance(lax.iota(np.int32, 1), jax.core.Tracer)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For tracing, whose many objects all stay alive. They would set off searches of the heap."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def refuse_progress(progress: bool) -> None:
    if progress:
        raise ValueError("progress=True needs the host, so not jit, grad or vmap around it.")
