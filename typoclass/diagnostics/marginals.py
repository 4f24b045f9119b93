"""One column's distribution with a single mode, which keeps its skew, steps and heaps."""

from dataclasses import dataclass

import numpy as np

from typoclass.core.block import Array, Floats
from typoclass.mixture.scales import modes_apart

#: A column with at most so many values is a scale or a code, and is kept as it is.
FEW_VALUES = 12
#: A value is a heap if at least so many rows hold it, and so many times as many as its neighbours.
HEAP_ROWS, HEAP_RATIO = 5, 3
#: The places at which the mode is tried.
MODES = 21


@dataclass(frozen=True)
class Marginal:
    """Cells of even density, in rising order. A heap is a cell of no width.

    Attributes
    ----------
    grid : the origin and step that values are rounded to; a step of 0 for none
    entropy : that of the cells which have a width
    """

    starts: Floats
    widths: Floats
    masses: Floats
    grid: tuple[float, float] = (0.0, 0.0)
    entropy: float = 0.0

    @classmethod
    def of(cls, column: Floats, weights: Floats, is_scale: bool = False) -> "Marginal":
        """Return the likeliest density that rises and then falls (Grenander, 1956)."""
        values, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        masses: Array = np.bincount(places, weights / weights.sum())
        beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
        heaps = counts >= np.maximum(HEAP_ROWS, HEAP_RATIO * beside + 2 * np.sqrt(counts))
        if is_scale or np.count_nonzero(~heaps) <= FEW_VALUES:
            return cls(values, 0 * values, masses)
        heaps &= modes_apart(values, masses, counts) == 0  # such a heap is a second mode
        rest, step = values[~heaps], float(np.median(np.diff(values)))
        step *= np.count_nonzero(counts > 1) > len(values) / 4
        middles = (rest[1:] + rest[:-1]) / 2
        edges = np.r_[rest[0] - step / 2, middles, rest[-1] + step / 2]
        # Values that differ by rounding error alone would each be a peak.
        widths = np.maximum(np.diff(edges), 1e-3 * np.median(np.diff(edges)) + 1e-300)
        density = _unimodal(masses[~heaps], widths)
        starts = np.r_[edges[:-1], values[heaps]]
        order = np.argsort(starts, kind="stable")
        return cls(
            starts[order],
            np.r_[widths, 0 * values[heaps]][order],
            np.r_[density * widths, masses[heaps]][order],
            (float(values[len(values) // 2]), step),
            float(-masses[~heaps] @ np.log(density)),
        )

    @property
    def is_smooth(self) -> bool:
        """Whether next to no rows are in heaps."""
        return bool(self.masses[self.widths == 0].sum() < 0.02)

    def at(self, shares: Floats) -> Floats:
        """Return the quantiles."""
        ends = np.cumsum(self.masses)
        cells = np.searchsorted(ends, shares).clip(max=len(ends) - 1)
        widths, (origin, step) = self.widths[cells], self.grid
        values = self.starts[cells] + widths * (1 - (ends[cells] - shares) / self.masses[cells])
        if step:
            values = np.where(
                widths > 0, origin + np.round((values - origin) / step) * step, values
            )
        return np.asarray(values)


def _unimodal(masses: Floats, widths: Floats) -> Floats:
    from scipy.optimize import isotonic_regression

    def about(mode: int) -> Floats:
        sides = (slice(mode), True), (slice(mode, None), False)
        fits = [
            isotonic_regression(masses[s] / widths[s], weights=widths[s], increasing=rises).x
            for s, rises in sides
            if len(masses[s])
        ]
        return np.concatenate(fits)

    modes = np.searchsorted(np.cumsum(masses) / masses.sum(), np.linspace(0, 1, MODES))
    return max(map(about, np.unique(modes)), key=lambda density: masses @ np.log(density))


def shares_below(column: Floats, weights: Floats) -> Floats:
    """Return the share of the weight under each value, with half of that which equals it."""
    places: Array = np.unique(column, return_inverse=True)[1]
    masses = np.bincount(places, weights / weights.sum())
    return np.asarray((np.cumsum(masses) - masses / 2)[places].clip(1e-9, 1 - 1e-9))


def normal_scores(values: Floats, weights: Floats) -> Floats:
    """Return centred normal scores, with 0 in the gaps."""
    from scipy.special import ndtri

    scores = np.zeros(values.shape)
    for j, present in enumerate(np.isfinite(values).T):
        if present.any():
            normal = ndtri(shares_below(values[present, j], weights[present]))
            scores[present, j] = normal - np.average(normal, weights=weights[present])
    return scores


def ranked(column: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Return `shares_below`, with ties broken by chance."""
    order, shares = np.lexsort([rng.random(len(column)), column]), np.empty(len(column))
    shares[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return shares
