"""A matrix that is taken into memory."""

import contextlib

import numpy as np
import pytest

from jaxqlp import _checks as check
from jaxqlp._files.opening import open_matrix
from jaxqlp._streams.loading import loaded, matrix_in


@pytest.mark.every_jax
def test_a_loaded_file_is_held_once(rng, tmp_path):
    np.save(path := tmp_path / "a.npy", a := rng.standard_normal((1000, 50), "f4"))
    with contextlib.ExitStack() as stack:
        reader = loaded(open_matrix(path, stack, print), True, 1, dense=False)
    factored = check.matrix(matrix_in(reader), "pca")
    assert factored.unsafe_buffer_pointer() == reader.rows.values.ctypes.data
    np.testing.assert_array_equal(factored, a)
