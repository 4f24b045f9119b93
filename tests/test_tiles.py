"""The vector kernels give what plain NumPy gives, at every width and fullness."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from typoclass.core.compiled import table
from typoclass.core.tiles import LANES, add_products, fill, tiles
from typoclass.criteria.costs import shared_out


@pytest.mark.parametrize(("stored", "turned"), [("f4", "f4"), ("f8", "f4"), ("f4", "f8")])
def test_rows_are_turned_into_lanes(stored, turned):
    rng = np.random.default_rng(0)
    for d, count in [(1, 40), (3, 40), (4, 40), (7, 40), (20, 40), (20, 5)]:
        values, rows = rng.standard_normal((60, d)).astype(stored), rng.permutation(60)[:count]
        centre, strip = rng.standard_normal(d).astype(max(stored, turned)), table(d, turned)
        fill(strip, values, rows, centre)
        expected = (values[rows[: strip.shape[1]]] - centre).T.astype(turned)
        assert_array_equal(strip[:, :count], expected)
        assert not strip[:, count:].any()


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 8, 21, 22])
def test_products_are_added_to_the_lower_triangle_alone(d):
    tile, scatter = tiles(1, d)[0], np.ones((d, d))
    tile[:] = np.random.default_rng(d).standard_normal(tile.shape)
    add_products(tile, 3, scatter)
    rows = tile[:3].mT.reshape(3 * LANES, d)
    assert_allclose(scatter, 1 + np.tril(rows.T @ rows), rtol=0, atol=1e-12)


@pytest.mark.parametrize("n", [1, 16, 37])
def test_rows_are_shared_by_their_odds(n):
    rng = np.random.default_rng(n)
    costs, weights = rng.uniform(-8, 8, (5, n)), rng.uniform(0.5, 2, n)
    costs[0, 0] = np.inf
    (rows, labels, shares), deviance = shared_out(costs, weights)
    odds, found = np.exp(-costs / 2) * (costs < costs.min(axis=0) + 10), np.zeros_like(costs)
    found[labels, rows] = shares
    assert_allclose(found, weights * odds / odds.sum(axis=0), rtol=1e-12)
    assert_allclose(deviance, -2 * weights @ np.log(odds.sum(axis=0)), rtol=1e-12)
