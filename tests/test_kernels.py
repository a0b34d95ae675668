"""The fast array primitives, against NumPy."""

import jax
import numpy as np
import pytest

from grgjax._kernels import FEW, argmax, exchange_rows, gather, norm, put, take
from grgjax._lanes import LANES

DTYPES = [np.float32, np.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [5, 16, 33, 200])
def test_argmax_takes_the_first_of_ties_and_never_nan(size, dtype):
    rng = np.random.default_rng(size)
    values = np.array([-np.inf, -1e30, -2.5, -1.0, -1e-30, 0.0, 1e-30, 1.0, 2.5, np.inf], dtype)
    largest = rng.integers(2, values.size + 1, (300, 1))  # some vectors are all negative
    vectors = values[rng.integers(0, largest, (300, size))]
    vectors[rng.random(vectors.shape) < 0.2] = np.nan
    vectors[:, -1] = -1e30
    index, value = jax.jit(jax.vmap(argmax))(vectors)
    np.testing.assert_array_equal(index, np.nanargmax(vectors, axis=1))
    np.testing.assert_array_equal(value, np.nanmax(vectors, axis=1))


@pytest.mark.parametrize("size", [5, 33])
@pytest.mark.parametrize("filler", [np.nan, -np.inf])
def test_argmax_of_nothing_is_in_range(size, filler):
    assert argmax(jax.numpy.full(size, filler)) == (0, -np.inf)


@pytest.mark.parametrize("dtype", DTYPES)
def test_norm_is_the_largest_magnitude_and_keeps_nan(dtype):
    matrix = np.random.default_rng(0).normal(size=(7, 40)).astype(dtype)
    matrix[2, 3], matrix[4, 5] = -np.nan, -np.inf
    np.testing.assert_array_equal(norm(matrix, axis=0), np.abs(matrix).max(axis=0))
    assert np.isnan(norm(matrix))


@pytest.mark.parametrize("rows", [5, 40])
def test_exchange_rows_agrees_with_the_dense_formula(rows):
    rng = np.random.default_rng(rows)
    matrix, row = rng.normal(size=(rows, 9)), rng.normal(size=9)
    at_row, at_column = np.arange(rows) == 3, np.arange(9) == 4
    changed = at_row | (rng.random(rows) < 0.4)
    factors = np.where(changed, rng.normal(size=rows), 0.0)
    matrix[~changed, 4] = 0.0
    expected = np.where(at_row[:, None] | at_column, 0.0, matrix) + np.outer(factors, row)
    result = jax.jit(exchange_rows)(matrix, 3, 4, factors, row)
    np.testing.assert_allclose(result, expected, atol=1e-14)


@pytest.mark.parametrize("size", [1, FEW, FEW + 1])
def test_indexing_in_lockstep_agrees_with_numpy(size):
    matrix, places = np.random.default_rng(0).normal(size=(size, size)), np.arange(size)
    matrix[0, 0] = np.nan  # which must not spread to the entries that are chosen instead

    def index(k):
        read = take(matrix, k), take(matrix, k, axis=1), gather(matrix[0], (places + k) % size)
        return *read, put(matrix, k, np.zeros(size))

    rows, columns, gathered, written = jax.jit(jax.vmap(index, axis_name=LANES))(places)
    np.testing.assert_array_equal(rows, matrix)
    np.testing.assert_array_equal(columns, matrix.T)
    np.testing.assert_array_equal(gathered, [np.roll(matrix[0], -k) for k in places])
    np.testing.assert_array_equal(written, np.where(np.eye(size)[:, :, None], 0.0, matrix))
