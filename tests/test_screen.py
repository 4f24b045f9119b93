"""The float32 screen never changes what the exact rule would do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from typoclass import TypologicalCCA
from typoclass.core.block import LABEL, Block
from typoclass.core.moments import moments_by_label
from typoclass.core.variables import Variable, Variables
from typoclass.criteria import CRITERIA, UNASSIGNED, Floor, costs
from typoclass.datasets import planted
from typoclass.models import Study
from typoclass.models.cca import CCA

VARIABLES = Variables((tuple(map(Variable, "abcde")), tuple(map(Variable, "fghi"))))
DATA = planted("crossing", 4099)
HAZARDS = {
    "none": lambda z, rng: z,
    "offset": lambda z, rng: z + 1e4,
    "units": lambda z, rng: z * 10.0 ** rng.integers(-9, 9, 9),
    "outliers": lambda z, rng: z * np.where(rng.random((len(z), 1)) < 0.002, 1e5, 1),
    "collinear": lambda z, rng: np.column_stack([z[:, 1] + 1e-4 * z[:, 0], z[:, 1:]]),
    "copy": lambda z, rng: np.column_stack([z[:, :8], z[:, 0]]),
    "far apart": lambda z, rng: z + 1e3 * DATA.truth[:, None],
}


def rule_for(block, labels, criterion, center):
    moments = moments_by_label(block, labels, 3, VARIABLES.offsets)
    study = Study(VARIABLES, moments[0] + moments[1] + moments[2], 3, 2, center)
    chosen = CRITERIA[criterion]
    return chosen.rule([chosen.part(CCA().fit(each, study)) for each in moments])


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("hazard", HAZARDS)
@given(
    seed=st.integers(0, 2**32 - 1), single=st.booleans(), weigh=st.booleans(), center=st.booleans()
)
def test_a_row_that_is_passed_over_would_not_move(criterion, hazard, seed, single, weigh, center):
    rng = np.random.default_rng(seed)
    z = HAZARDS[hazard](np.hstack([DATA.x, DATA.y]), rng).astype("f4" if single else "f8")
    block = Block.of(z, weights=rng.lognormal(0, 2, len(z)) if weigh else None)
    labels = DATA.bayes.astype(LABEL)
    rule = rule_for(block, labels, criterion, center)

    doubtful = rule.costs.screen(block, labels, np.empty(len(z), "f4"), getattr(rule, "bend", None))
    sure = np.setdiff1d(np.arange(len(z)), doubtful)
    screened, exact = np.full((2, len(z)), UNASSIGNED, LABEL)
    rule.reallocate(block, screened, Floor(0, 0.0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "FEWEST_SCREENED", np.inf)
        rule.reallocate(block, exact, Floor(0, 0.0))
        after = labels[sure]
        rule.reallocate(block.take(sure), after, Floor(0, 0.0))
    assert (screened == exact).all()
    assert (after == labels[sure]).all()
    if hazard in ("none", "units") and not weigh:
        assert len(sure) > 0.9 * len(z)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_boundary_rows_keep_the_passes_few(criterion):
    data = planted("bench", 600_000)
    x, y = data.x.astype(np.float32), data.y.astype(np.float32)
    fit = TypologicalCCA(8, 2, criterion=criterion, block_size=10_000).fit(x, y)
    assert fit.converged_ and fit.n_passes_ <= 4
