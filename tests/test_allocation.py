"""The compiled rule against Lemma 1, worked out from the rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label
from typoclass.core.variables import Variable, Variables
from typoclass.criteria import CRITERIA, Floor
from typoclass.models import Study
from typoclass.models.cca import CCA

VARIABLES = Variables((tuple(map(Variable, "abc")), tuple(map(Variable, "de"))))


def criterion_from_rows(z, w, labels, fits, center):
    total = 0.0
    for i, fit in enumerate(fits):
        rows, weights = z[labels == i], w[labels == i]
        rows = rows - center * (weights @ rows) / weights.sum()
        xi = rows[:, :3] @ fit.factors[0]
        e = xi - rows[:, 3:] @ fit.factors[1] * np.sqrt(fit.eigenvalues)
        total += (weights @ e**2 / (weights @ xi**2)).sum()
    return total


@given(st.integers(0, 2**32 - 1), st.booleans(), st.integers(1, 2))
def test_the_gain_of_a_move_is_the_change_in_the_criterion(seed, center, m):
    rng = np.random.default_rng(seed)
    z, w = rng.standard_normal((30, 5)) + 1, rng.uniform(0.5, 2, 30)
    block, labels = Block.of(z, weights=w), (np.arange(30) % 2).astype(LABEL)
    moments = moments_by_label(block, labels, 2, VARIABLES.offsets)
    study = Study(VARIABLES, moments[0] + moments[1], 2, m, center)
    fits = [CCA().fit(each, study) for each in moments]
    rule = CRITERIA["diday"].rule([CRITERIA["diday"].part(fit) for fit in fits])

    moved = labels.copy()
    moved[0] = 1
    change = criterion_from_rows(z, w, moved, fits, center)
    change -= criterion_from_rows(z, w, labels, fits, center)
    after = labels[:1].copy()
    (margin,) = rule.reallocate(block.take(np.arange(1)), after, Floor(0, 0.0))
    assert after[0] == (change < 0)
    assert margin == pytest.approx(abs(change) * rule.unit / w[0], rel=1e-5)
