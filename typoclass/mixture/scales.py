"""What a sample says of each coordinate: its centre, its spread, and the floor of its variance."""

from dataclasses import dataclass

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import RESOLUTION
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import Stored
from typoclass.parsing.missing_codes import usual_codes

#: The shares of a column's rows with which one value is a heap, and may be an inflated one.
HEAP, INFLATED = 0.02, 0.1
#: A heap stands apart if a quarter of the other rows lie in a window so many of its own widths
#: away. For normal values that is four deviations.
APART = 6.3
#: A floor under this share of the column's variance makes no difference.
NEGLIGIBLE = 1e-6
#: The noise is thinner than its box by this much in −2 log p, a coordinate. Otherwise it would
#: swallow a diffuse cluster.
THINNING = 2.0


@dataclass(frozen=True, eq=False)
class Scales(Stored, kind="scales"):
    """What a sample says of each coordinate.

    Attributes
    ----------
    centre, spread : a median, and a deviation that outliers do not sway
    floor : (random, random) the covariance with which every value is taken to be blurred
    extent : the range of the values
    noise : −2 log of the flat density of outliers; zero where the coordinate is given
    """

    centre: Floats
    spread: Floats
    floor: Floats
    extent: Floats
    noise: Floats

    @classmethod
    def of(cls, layout: Layout, sample: Block, blur: bool, more: float = 0.0) -> "Scales":
        """Measure the sample. Without `blur`, only a constant has a floor.

        `more` is a share of each variance to add to its floor.
        """
        values, weights = np.asarray(layout.coordinates(sample), np.float64), sample.row_weights()
        centre, spread, floors, extents = np.transpose([_measure(c, weights) for c in values.T])
        floor = np.diag(floors * (blur | (extents == 0)) + more * spread**2)
        for span in layout.dummies if blur else ():
            # With this, a cluster gains next to nothing by holding one category alone.
            size = span.stop - span.start
            floor[span, span] = (np.eye(size) - 1 / (size + 1)) / 6
        noise = (2 * np.log(extents + spread) + THINNING) * ~layout.given
        floor = floor[np.ix_(layout.random, layout.random)]
        return cls(*map(np.ascontiguousarray, (centre, spread, floor, extents, noise)))


def within_fence(distances: Floats, n_columns: int) -> Array:
    """Mark the squared distances from a robust cloud that are not far beyond their median."""
    return np.asarray(distances <= max(8, 50 / n_columns) * np.median(distances))


def _measure(column: Floats, weights: Floats) -> tuple[float, float, float, float]:
    """Return a column's centre, spread, floor and extent."""
    seen = np.isfinite(column)
    values, places, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
    if len(values) < 2 or values[-1] - values[0] <= 1e3 * RESOLUTION * abs(values[0]):
        centre = float(values[:1].sum())
        return centre, (spread := max(abs(centre), 1.0)), spread**2 / 12, 0.0
    shares: Floats = np.bincount(places, weights[seen]) / weights[seen].sum()
    low, centre, high = values[np.searchsorted(np.cumsum(shares), np.array([0.1, 0.5, 0.9]) - 1e-9)]
    gaps, extent = np.abs(values - centre), values[-1] - values[0]
    spread = (high - low) / 2.56 or float(np.median(gaps[gaps > 0]) * np.sqrt(1 - shares.max()))

    # A heap that stands apart may be a cluster. It is blurred by a tenth of the others' deviation.
    widths = modes_apart(values, shares, counts)
    if widths.any() and np.count_nonzero(rest := widths == 0) > 1:
        values, counts, shares = values[rest], counts[rest], shares[rest] / shares[rest].sum()
    floor, top = float(np.median(np.diff(values))) ** 2 / 12, int(shares.argmax())
    if shares[top] >= HEAP and counts[top] > 1:
        near = np.clip((values - centre) / spread, -1e3, 1e3)
        floor = max(floor, spread**2 * _heap_floor(near, shares, top))
    floor = max(floor if floor > NEGLIGIBLE * spread**2 else 0.0, widths.max() ** 2 / 40)
    return centre, spread, floor, extent


def modes_apart(values: Floats, shares: Floats, counts: Array) -> Floats:
    """For each of a column's rising values, return 0 unless it is a heap that stands apart.

    A machine that reads 0 when it is off gives such a heap. Rainfall does not: its other values
    adjoin the heap. The figure is the width of the window in which those others crowd.
    """
    widths = np.zeros(len(values))
    if len(values) < 4 or not len(heaps := np.flatnonzero((shares >= HEAP) & (counts > 4))):
        return widths
    step = float(np.median(np.diff(values)))
    for heap in heaps[usual_codes(values[heaps]) == 0]:
        others, other_shares = np.delete(values, heap), np.delete(shares, heap)
        gaps, other_shares = np.abs(others - values[heap]), other_shares / other_shares.sum()
        ends = np.cumsum(other_shares)
        last = np.searchsorted(ends, ends - other_shares + max(0.25, 10 / counts.sum()) - 1e-9)
        if not len(first := np.flatnonzero(last < len(others))):
            continue
        last = last[first]
        spans = np.maximum(others[last] - others[first], 3 * step)
        distances = np.abs((others[last] + others[first]) / 2 - values[heap])
        best = (distances / spans).argmax()
        # Two heaps with values all the way between, as of a saturated pixel, are the ends of one
        # scale.
        between = other_shares[gaps < distances[best] / 2].sum()
        is_heap = other_shares[first[best] : last[best] + 1].max() > INFLATED
        dominates = shares[heap] > 2 * np.delete(shares, heap)[gaps <= 3 * step].max(initial=0)
        if distances[best] > APART * spans[best] and dominates and not (is_heap and between > 0.05):
            widths[heap] = spans[best]
    return widths


def _heap_floor(values: Floats, shares: Floats, heap: int) -> float:
    """Return the least blur with which the rows that share one value gain nothing as a cluster.

    If it stands far above the others, as zero often does, the values near it may join it. The
    blur is then tripled, since soft clusters and a skewed remainder gain more than any cut does.
    """
    order = np.argsort(np.abs(values - values[heap]), kind="stable")
    inflated = shares[heap] >= max(INFLATED, 5 * np.delete(shares, heap).max())
    sums = np.cumsum(
        shares[order, None] * (values[order, None] - values[heap]) ** [0, 1, 2], axis=0
    )
    cuts = np.searchsorted(sums[:-1, 0], np.linspace(0, 1 - HEAP, 50 if inflated else 1))
    near = sums[np.unique(cuts.clip(max=len(values) - 2))]
    parts = np.array([near, sums[-1] - near])[:, :, :, None]  # side, cut, power
    p = np.maximum(parts[:, :, 0], 1e-12)
    variances = np.maximum(parts[:, :, 2] / p - (parts[:, :, 1] / p) ** 2, 0)
    whole = sums[-1, 2] - sums[-1, 1] ** 2
    floors = whole * np.logspace(-8, 0, 257)
    gains = np.log(whole + floors) - (p * np.log((variances + floors) / p**2)).sum(axis=0)
    enough = gains.max(axis=0) <= 0
    return float(floors[enough.argmax()] if enough.any() else whole) * (3 if inflated else 1)
