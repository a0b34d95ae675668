"""Whether a solve is traced by itself, or as one of many lanes in lockstep."""

from jax import lax

LANES = "grgjax_lanes"  # the name of the `vmap` axis along which solves run in lockstep


def in_lockstep() -> bool:
    """Whether what is being traced will run on many lanes, where few wide operations are best."""
    try:
        lax.axis_size(LANES)
    except NameError:
        return False
    return True
