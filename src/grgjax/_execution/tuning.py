"""Settings that must be made before JAX starts its CPU backend."""

import os

import jax
import jaxlib.version

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a whole loop as one kernel, and stops dispatching each operation in it.
_KERNELS = "xla_cpu_small_while_loop_byte_threshold"
# LLVM vectorises loops of 9 to 50 trips that it would unroll, and compiles twice as fast.
_UNROLLING = "-unroll-full-max-count"


def tune_cpu(devices: int | None = None) -> None:
    """Make batches fast on a CPU. Call it before the first JAX computation.

    It lets XLA compile each loop as one kernel, through `XLA_FLAGS`, and gives JAX one CPU device
    for each core, which `solve_batch` uses. Flags and a device count of your own are kept. A
    second call does nothing.

    Args:
        devices: The number of CPU devices. By default, the cores that this process may use.

    Raises:
        RuntimeError: If JAX has already started, so that the settings could not take effect.
    """
    if devices is not None and (not isinstance(devices, int) or devices < 1):
        raise ValueError(f"devices must be a positive int or None, not {devices!r}.")
    flags = os.environ.get("XLA_FLAGS", "")
    tuned, count = _with_options(flags), jax.config.values["jax_num_cpu_devices"]
    chosen = count > 0 or "xla_force_host_platform_device_count" in flags
    wanted = devices or (count if chosen else _cores())
    if tuned == flags and wanted == count:
        return
    try:
        # JAX refuses any change of this setting once it has started, which is how we can tell.
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        raise RuntimeError(
            "grg.tune_cpu() was called too late: JAX has already started its backend, so nothing "
            "was changed. Call it straight after the imports, before any array is made. In a "
            "notebook, restart the kernel first."
        ) from None
    jax.config.update("jax_num_cpu_devices", wanted)
    os.environ["XLA_FLAGS"] = tuned


def loops_are_kernels() -> bool:
    return _KERNELS in os.environ.get("XLA_FLAGS", "")


def jaxlib_version() -> tuple[int, ...]:
    return tuple(map(int, jaxlib.version.__version__.split(".")[:2]))


def _with_options(flags: str) -> str:
    options = {_KERNELS: 1_000_000_000}
    if jaxlib_version() <= (0, 12):  # LLVM ends the process on an option that it does not know
        options[_UNROLLING] = 8
    missing = ",".join(f"{name}={value}" for name, value in options.items() if name not in flags)
    if not missing:
        return flags
    # XLA reads only the last of a repeated flag, so ours join the user's.
    before, found, after = flags.rpartition(_EXTRA_OPTIONS)
    if not found:
        return f"{flags} {_EXTRA_OPTIONS}{missing}".strip()
    quote = after[:1] if after[:1] in ("'", '"') else ""
    return f"{before}{found}{quote}{missing},{after.removeprefix(quote)}"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
