"""Planted rows, spoiled as real ones are, with the Bayes rule for what is left of them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import multivariate_normal, multivariate_t

from typoclass.datasets import CASES, planted

#: Enough labelled rows to give a population's parameters to about three digits.
ROWS_FOR_PARAMETERS = 1_000_000
DEGREES = 3


class Population(NamedTuple):
    shares: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d)

    def bayes(self, rows: np.ndarray, law: Callable = multivariate_normal) -> np.ndarray:
        """Return each row's most probable cluster, by the cells that it holds."""
        held, joint = ~np.isnan(rows), np.tile(np.log(self.shares), (len(rows), 1))
        patterns = held @ 2 ** np.arange(rows.shape[1])
        order = patterns.argsort()
        for alike in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
            if (kept := held[alike[0]]).any():
                cells = rows[np.ix_(alike, kept)]
                for i, (mean, spread) in enumerate(zip(self.means, self.covariances, strict=True)):
                    joint[alike, i] += law(mean[kept], spread[np.ix_(kept, kept)]).logpdf(cells)
        return joint.argmax(axis=1)


@cache
def population(case: str, seed: int) -> Population:
    """Recover the parameters from a labelled block other than the one that is fitted."""
    x, y, truth, _ = planted(case, ROWS_FOR_PARAMETERS, seed=seed, block=1)
    clusters = [np.hstack([x[truth == i], y[truth == i]]) for i in range(CASES[case].n_clusters)]
    return Population(
        np.array(CASES[case].shares),
        np.array([rows.mean(axis=0) for rows in clusters]),
        np.array([np.cov(rows.T) for rows in clusters]),
    )


class Sample:
    """A planted sample. Each way to spoil it works in place.

    `bad` marks the rows that no longer come from their cluster, and `k` is the clusters to fit.
    """

    def __init__(self, case: str, n_rows: int, seed: int) -> None:
        x, y, self.truth, self.bayes = planted(case, n_rows, seed=seed)
        self.case, self.seed, self.k = case, seed, CASES[case].n_clusters
        self.rows, self.bad = np.hstack([x, y]), np.zeros(n_rows, bool)
        self.rng = np.random.default_rng(seed).spawn(1)[0]

    @property
    def sets(self) -> list[np.ndarray]:
        return np.hsplit(self.rows, [CASES[self.case].p])

    def heavy_tails(self) -> None:
        known = population(self.case, self.seed)
        centres = known.means[self.truth]
        scales = np.sqrt(DEGREES / self.rng.chisquare(DEGREES, (len(self.rows), 1)))
        self.rows = centres + scales * (self.rows - centres)
        self.bayes = known.bayes(self.rows, lambda *shape: multivariate_t(*shape, df=DEGREES))

    def wild(self) -> None:
        self.rows[self._pick(0.01)] *= 20

    def coded(self) -> None:
        picked = self._pick(0.002)
        self.rows[picked, self.rng.integers(self.rows.shape[1], size=len(picked))] = -999

    def scattered(self) -> None:
        picked, box = self._pick(0.05), (self.rows.min(axis=0), self.rows.max(axis=0))
        self.rows[picked] = self.rng.uniform(*box, (len(picked), self.rows.shape[1]))

    def far(self) -> None:
        self.rows[self._pick(0.05)] += 30 * self.rows.std(axis=0)
        self.k += 1

    def gaps(self) -> None:
        self.rows[self.rng.random(self.rows.shape) < 0.1] = np.nan
        self.bayes = population(self.case, self.seed).bayes(self.rows)

    def _pick(self, share: float) -> np.ndarray:
        n_rows = len(self.rows)
        picked = self.rng.choice(n_rows, max(round(share * n_rows), 1), replace=False)
        self.bad[picked] = True
        return picked
