"""The tables that a paper gives of latent classes."""

from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.mixture.items.multinomial import IndependentItems, ItemSums


def probabilities(items: IndependentItems, covariance: Floats | None, confidence: float) -> Any:
    """Return each answer's probability in each cluster.

    The interval is Wilson's, for as many rows as would give the standard error.
    """
    import pandas as pd
    from scipy.special import ndtri

    chances = items.probabilities.T
    variances = np.full(chances.shape, np.nan)
    if covariance is not None:
        variances = np.einsum("iaia->ai", covariance).clip(0)
    z = ndtri((1 + confidence) / 2)
    per_row = z**2 * variances / np.maximum(chances * (1 - chances), 1e-300)
    centres = (chances + per_row / 2) / (1 + per_row)
    reach = np.sqrt(z**2 * variances + per_row**2 / 4) / (1 + per_row)
    columns = (
        chances,
        np.sqrt(variances),
        (centres - reach).clip(0, 1),
        (centres + reach).clip(0, 1),
    )
    names = ["probability", "std_error", "lower", "upper"]
    return pd.DataFrame(np.stack(columns, axis=-1).reshape(-1, 4), _index(items), names)


def _index(items: IndependentItems) -> Any:
    """Give the levels the order of the rows, which pandas then takes for sorted."""
    import pandas as pd

    variables, clusters = items.layout.variables.categorical, range(items.n_clusters)
    # An index would take True for another item's 1.
    answers = [
        [str(a) if isinstance(a, bool) else a for a in v.categories or ()] for v in variables
    ]
    labels = [
        (v.name, a, i)
        for v, of_item in zip(variables, answers, strict=True)
        for a in of_item
        for i in clusters
    ]
    sorter = TopologicalSorter[Any]({answer: () for of_item in answers for answer in of_item})
    for earlier, later in (pair for of_item in answers for pair in pairwise(of_item)):
        sorter.add(later, earlier)
    levels: list[list[Any]] = [list(dict.fromkeys(level)) for level in zip(*labels, strict=True)]
    with suppress(CycleError):  # two items may order the same answers differently
        levels[1] = list(sorter.static_order())
    places = [{label: j for j, label in enumerate(level)} for level in levels]
    codes = [[place[label[j]] for label in labels] for j, place in enumerate(places)]
    return pd.MultiIndex(levels, codes, names=["item", "answer", "cluster"])


def dependence(items: IndependentItems, sums: ItemSums) -> Any:
    """Set each pair's table beside the one that the clusters imply, the most dependent first.

    Pearson's χ² is the bivariate residual, over the rows that hold both. `strength` is its
    Cramér's V. The p-value errs on the large side, since the clusters were fitted to these rows.
    """
    import pandas as pd
    from scipy.special import chdtrc

    assert sums.pairs is not None
    variables, chances = items.layout.variables, items.probabilities
    pairs, firsts = sums.pairs[:, items.slots[:, None], items.slots], variables.offsets[:-1]
    both = items.totals(items.totals(pairs).mT).mT
    expected = (both * chances[:, :, None] * chances[:, None]).sum(axis=0)
    cells = (pairs.sum(axis=0) - expected) ** 2 / np.maximum(expected, 1e-9)
    later, earlier = np.tril_indices(len(firsts), -1)
    squares, rows = (
        np.add.reduceat(np.add.reduceat(each, firsts), firsts, axis=1)[later, earlier]
        for each in (cells, expected)
    )
    free = np.maximum(np.add.reduceat(items.overall > 0, firsts, dtype=int) - 1, 1)
    degrees, least = free[later] * free[earlier], np.minimum(free[later], free[earlier])
    names = np.array([each.name for each in variables.categorical], object)
    table = pd.DataFrame(
        {
            "chi_square": squares,
            "df": degrees,
            "p_value": chdtrc(degrees, squares),
            "strength": np.sqrt(squares / np.maximum(rows * least, 1e-300)),
        },
        pd.MultiIndex.from_arrays([names[earlier], names[later]], names=["item", "other_item"]),
    )
    return table.iloc[np.argsort(-squares / degrees, kind="stable")]
