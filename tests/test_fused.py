import jax
import numpy as np
import pytest

from grgjax import _fused as fused

SIZES = [5, fused.WINDOW + 1, fused.LIBRARY_SIZE]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
def test_reductions_agree_with_numpy(size, dtype):
    numbers = np.random.default_rng(size).integers(1, 99, (2, size)).astype(dtype)
    cases = [(name, axis) for name in ("sum", "max", "min") for axis in (None, 0, -1)]
    run = jax.jit(lambda array: [getattr(fused, name)(array, axis) for name, axis in cases])
    for array in numbers, -numbers:  # a wrong identity shows with one sign or the other
        for found, (name, axis) in zip(run(array), cases, strict=True):
            assert found.dtype == dtype
            np.testing.assert_array_equal(found, getattr(np, name)(array, axis))


@pytest.mark.parametrize("size", SIZES)
def test_flags_are_tested_and_counted(size):
    run = jax.jit(lambda flags: (fused.any(flags), fused.all(flags), fused.sum(flags)))
    for true in 0, 1, size - 1, size:
        some, every, count = run(np.arange(size)[::-1] < true)
        assert (some, every, count, count.dtype) == (true > 0, true == size, true, np.int32)


@pytest.mark.parametrize("reduce", [fused.sum, fused.max, fused.min])
def test_a_long_reduction_keeps_nan_and_is_not_split(reduce):
    vector = np.where(np.arange(200) == 77, np.nan, 1.0)
    compiled = jax.jit(reduce).lower(vector).compile()
    assert np.isnan(compiled(vector))
    assert "reduce-window" not in compiled.as_text()
