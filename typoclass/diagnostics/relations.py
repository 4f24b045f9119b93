"""Do clusters differ in how the sets relate? Set them beside clusters that share their slopes."""

from dataclasses import replace

from typoclass.diagnostics.evidence import GapTest, refit
from typoclass.results.result import Result

#: The chance of calling Gaussian clusters with the same slopes different.
LEVEL = 0.001
#: Other shapes add to the loss in proportion to the rows: about this much in −2 log p a row.
MIN_LOSS = 0.02


def slopes_differ(result: Result) -> bool:
    """Say whether a regression's own table, which is of all rows, plainly shows that they do."""
    if (table := result.tables().get("differences")) is None:
        return False
    slopes = table.loc[~table.index.str.endswith("(intercept)"), "p_value"]
    return bool((slopes < LEVEL).any())


def relations_differ(gap_test: GapTest) -> bool | None:
    """Test, by the ratio of likelihoods, whether the clusters need slopes of their own."""
    from scipy.special import chdtri

    evidence, free = gap_test.on, gap_test.fit
    assert evidence is not None and free is not None
    if not (restricted := free.mixture.components.with_common_slopes()):
        return None
    start, degrees = replace(free.mixture, components=restricted[0]), restricted[1]
    shared = refit(start.refitted(free.statistics, adapt=True), evidence.sample.block)
    loss = shared.objective - free.objective
    chance = chdtri(degrees, LEVEL) * gap_test.inflation / evidence.n_units
    return bool(loss > chance + MIN_LOSS)
