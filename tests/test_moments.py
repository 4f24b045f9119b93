"""Moments merge and un-merge to what the rows give directly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from typoclass.core.block import Block
from typoclass.core.moments import moments_by_label

CATEGORIES = (3, 2)


@st.composite
def blocks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n, d, c = draw(st.integers(2, 300)), draw(st.integers(1, 4)), draw(st.integers(0, 2))
    values = rng.standard_normal((n, d)) + draw(st.sampled_from([0.0, 1e4]))
    codes = rng.integers(0, CATEGORIES[:c], (n, c))
    weights = rng.uniform(0.1, 3, n) if draw(st.booleans()) else None
    return Block.of(values, codes, weights), rng.integers(0, 3, n)


def moments(block, labels, k):
    return moments_by_label(block, labels, k, np.cumsum([0, *CATEGORIES[: block.codes.shape[1]]]))


def assert_describes(found, block):
    indicators = [np.eye(n)[codes] for n, codes in zip(CATEGORIES, block.codes.T, strict=False)]
    z, w = np.hstack([block.values, *indicators]), block.row_weights()
    centred = z - w @ z / w.sum()
    assert found.rows == len(z)
    assert_allclose(found.weight, w.sum())
    assert_allclose(found.centre, w @ z / w.sum(), rtol=1e-12, atol=1e-12)
    assert_allclose(found.products(), centred.T * w @ centred, atol=1e-8)
    assert_allclose(found.products(center=False), z.T * w @ z, rtol=1e-11, atol=1e-8)


@pytest.mark.parametrize("n", [1, 15, 16, 17, 127, 128, 129, 1000])
@pytest.mark.parametrize("d", [1, 2, 7, 40])
def test_tiles_of_any_fullness_give_the_direct_products(n, d):
    rng = np.random.default_rng(n)
    block = Block.of(rng.standard_normal((n, d)), weights=rng.uniform(0.1, 3, n))
    (found,) = moments(block, np.zeros(n, int), 1)
    assert_describes(found, block)
    assert np.array_equal(found.scatter, found.scatter.T)


@given(blocks())
def test_parts_merge_into_the_whole_in_any_order(drawn):
    block, labels = drawn
    a, b, c = moments(block, labels, 3)
    assert_describes((a + b) + c, block)
    assert_describes(c + (b + a), block)


@given(blocks())
def test_taking_a_part_out_leaves_the_rest(drawn):
    block, labels = drawn
    a, b, c = moments(block, labels, 3)
    rest = (a + b + c) - b
    if (labels != 1).any():
        assert_describes(rest, block.take(np.flatnonzero(labels != 1)))
    else:
        assert (rest.rows, rest.weight) == (0, 0)


@given(blocks())
def test_merging_changes_neither_operand(drawn):
    block, labels = drawn
    a, b, _ = moments(block, labels, 3)
    before = a.scatter.copy(), b.sums.copy()
    _ = (a + b) - b
    assert (a.scatter == before[0]).all() and (b.sums == before[1]).all()


def test_a_column_left_constant_by_a_removal_is_known_as_constant():
    values = np.random.default_rng(0).standard_normal((1000, 2)) * 1e3
    values[:500, 0] = 0.1
    flat, varied = moments(Block.of(values), np.arange(1000) // 500, 2)
    rest = flat + varied - varied
    assert rest.constant.tolist() == [True, False]
    assert not rest.products()[0].any()
