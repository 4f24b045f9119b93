"""Sparse matrices give the rows of their dense copies."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

from typoclass.data import Source, columns_of
from typoclass.data.strips import strips_of
from typoclass.errors import InputError, needs

rng = np.random.default_rng(0)
DENSE = (rng.poisson(2, (60, 9)) * (rng.random((60, 9)) < 0.4)).astype(np.float32)
DENSE[7] = DENSE[:, 4] = 0
FORMATS = ["csr", "csc", "coo", "lil", "dok", "bsr"]
FORMS = {
    f"{name}_{kind}": getattr(sp, f"{name}_{kind}")(DENSE)
    for name in FORMATS
    for kind in ("array", "matrix")
} | {
    f"dask of {make.__name__}": da.from_array(DENSE, chunks=(25, 4)).map_blocks(make)
    for make in (sp.csr_array, sp.csc_matrix, sp.coo_array)
}


def ready(task):
    return task.compute() if hasattr(task, "compute") else pickle.loads(pickle.dumps(task))


def values_of(source):
    loaders = map(source.loader, range(source.n_blocks))
    blocks = [each.compute() if hasattr(each, "compute") else ready(each)() for each in loaders]
    return np.concatenate([block.values for block in blocks])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chosen", [list(range(9)), [8, 0, 3, 3]])
def test_blocks_and_strips_hold_the_dense_rows(form, chosen):
    columns = columns_of(FORMS[form], "x")
    columns = [columns[j] for j in chosen]
    np.testing.assert_array_equal(values_of(Source([columns], block_size=17)), DENSE[:, chosen])
    (strip,) = strips_of(columns, 10**9)
    rows = ready(strip.task(sp.csr_array.copy, 20, 55, sparse=True))()
    assert rows.dtype == np.float64 and rows.has_canonical_format
    np.testing.assert_array_equal(rows.toarray(), DENSE[20:55, chosen][:, strip.places])


def test_entries_given_twice_are_summed_and_the_matrix_is_left_alone():
    matrix = sp.csr_array(([1.0, 2.0, 4.0, 8.0], [2, 0, 2, 1], [0, 3, 4]), (2, 3))
    (strip,) = strips_of(columns_of(matrix, "x"), 2)
    rows = strip.task(lambda rows: rows, 0, 2, sparse=True)()
    assert (rows.data.tolist(), rows.indices.tolist()) == ([2, 5, 8], [0, 2, 1])
    rows.data[:] = 0
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 2, 4, 8], [2, 0, 2, 1])


def test_a_tall_sparse_chunk_is_not_made_dense_whole():
    matrix = sp.eye_array(100_000, 2_000, format="csr")
    source = Source([columns_of(da.from_array(matrix, matrix.shape, asarray=False), "x")])
    assert source.bounds[1] * source.row_bytes <= 2**27


def test_a_missing_extra_is_named_with_its_command():
    assert needs("scipy.sparse", "cells") is sp
    with pytest.raises(InputError, match=r'needs no_reader.* pip install "h5py>='):
        needs("no_reader", "cells")
