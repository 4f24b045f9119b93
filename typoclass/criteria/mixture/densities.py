"""A mixture's rule for rows: the E-step."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import inf, lgamma, log, pi
from typing import Any, NamedTuple, cast

import numpy as np

from typoclass.core import compiled
from typoclass.core.block import EXCLUDED, LABEL, Array, Block, Floats
from typoclass.core.tiles import LANES, tiles
from typoclass.criteria.mixture import complete, kernel
from typoclass.criteria.mixture.layout import Layout, Scales
from typoclass.criteria.mixture.statistics import Statistics, no_units

#: The most values that are held in float64 at once.
SLAB_VALUES = 2**19
NOTHING, NO_TABLE = np.empty((0, 0, 0)), np.empty((0, 0))


class Verdicts(NamedTuple):
    """What a mixture says of rows: NaN or −1 for those with nothing usable.

    Attributes
    ----------
    labels : in the code of `criteria.outlying`
    memberships : (rows, k) given that the row is no outlier
    features : (rows, features) the row, with expectations in its gaps
    """

    labels: Array
    memberships: Floats
    features: Floats


@dataclass(frozen=True, eq=False)
class Densities:
    """k of Student's t, or Gaussians, and flat noise. It is small, and is sent to the workers.

    The squared distance of a row z from cluster i is δ = |forms[i] @ (z − origins[i])|².

    Attributes
    ----------
    forms : (k, random coordinates, coordinates)
    constants : (classes, k) −2 log of the shares, plus the log-determinant and `penalties[1]`
    penalties : (2, k) what the blur adds to δ, and the model's own shrinkage to −2 log p
    degrees : ν, which is infinite for Gaussians
    noise_cost : −2 log of the noise's share, which is infinite if there is none
    """

    layout: Layout
    scales: Scales
    origins: Floats
    forms: Floats
    constants: Floats
    penalties: Floats
    degrees: float
    noise_cost: float

    def __post_init__(self) -> None:
        # Products round by the order in memory, which a pickle on its way to a worker may change.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, np.ascontiguousarray(value))

    def __call__(self, block: Block, before: Array) -> tuple[Array, Statistics, None]:
        """The step of a pass. It takes no notice of earlier labels."""
        labels = np.full(len(block), EXCLUDED, LABEL)
        return labels, self._share(block, labels), None

    def gather(self, block: Block) -> Statistics:
        return self._share(block, np.empty(len(block), LABEL))

    def finished(self, found: Statistics) -> Statistics:
        """Return the statistics of a pass, given the sum of its blocks'."""
        return found

    def judge(self, block: Block, complete: bool = False) -> Verdicts:
        """Give verdicts on rows that may lack whole sets. Only `complete` gives their features."""
        k, n_features = len(self.origins), self.layout.variables.n_features
        verdicts = Verdicts(
            np.full(len(block), EXCLUDED, LABEL),
            np.full((len(block), k), np.nan),
            np.full((len(block) * complete, n_features), np.nan),
        )
        self._share(block, *verdicts)
        return verdicts

    def completed(self, block: Block) -> Block:
        """Return usable rows with their gaps filled: by expectation, or the likeliest category."""
        variables = self.layout.variables
        d, offsets = len(variables.numeric), variables.offsets.tolist()
        values, codes = (
            np.empty((len(block), d)),
            np.empty((len(block), len(offsets) - 1), np.int32),
        )
        gaps = np.arange(len(block))
        if (block.values.shape, block.codes.shape) == (values.shape, codes.shape):
            values[:], codes[:] = block.values, block.codes
            gaps = np.flatnonzero(~Block.of(block.values, block.codes).usable())
        features = self.judge(block.take(gaps), complete=True).features
        values[gaps] = features[:, :d]
        for j, (first, last) in enumerate(pairwise(offsets)):
            shares = features[:, d + first : d + last]
            codes[gaps, j] = np.where(np.isnan(shares[:, 0]), -1, shares.argmax(axis=1))
        return block.with_cells(Block.of(values, codes))

    def expected_cost(self, found: Statistics) -> float:
        """Return EM's bound on the deviance of rows with these statistics, up to a constant."""
        products = found.about(self.origins).products
        distances = np.vdot(self.precisions, products[:, :-1, :-1])
        noise = found.noise * self.noise_cost if self.noise_cost < inf else 0.0
        blur = products[:, -1, -1] @ self.penalties[0]
        tails = found.slope / self.degrees
        return float(distances + blur + np.vdot(found.sizes, self.constants) + noise + tails)

    @cached_property
    def precisions(self) -> Floats:
        return np.asarray(self.forms.mT @ self.forms)

    def _share(
        self,
        block: Block,
        labels: Array,
        memberships: Floats | None = None,
        features: Floats | None = None,
        costs: Floats = NO_TABLE,
        fixed: Floats = NO_TABLE,
    ) -> Statistics:
        """Run the kernel a slab at a time. It gathers moments unless a table is asked for."""
        layout, (k, d) = self.layout, self.origins.shape
        products, sizes = np.zeros((k, d + 1, d + 1)), np.zeros((layout.n_classes, k))
        dimensions, tally, totals = np.zeros(len(layout.random) + 1), np.zeros((k, 3)), np.zeros(7)
        n_incomplete, size = 0, max(SLAB_VALUES // (d * layout.n_classes), 64)
        starts, wanted = range(0, len(block), size), features is not None and len(features)
        gathers = memberships is None and not len(costs)
        by_vectors = not (wanted or layout.by_class or len(costs) or len(fixed))
        if by_vectors and block.values.shape[1] == d and (usable := block.usable()).all():
            # No gap and no category: the block needs no copy in float64, and so no slabs.
            shares = NO_TABLE if memberships is None else memberships
            outputs = products if gathers else NOTHING, sizes[0], tally, totals, labels, shares
            self._share_complete(block.values, block.weights, np.flatnonzero(usable), *outputs)
            dimensions[-1], starts = sizes.sum(), range(0)
        for start in starts:
            span = slice(start, start + size)
            slab = block[span]
            values, classes = layout.coordinates(slab), np.empty(0, np.int32)
            rows = np.flatnonzero(layout.usable(slab))
            groups = [(self, rows)]
            if layout.by_class:
                classes = (
                    slab.codes[:, 0].copy() if slab.codes.size else np.full(len(slab), -1, np.int32)
                )
                lacking = rows[classes[rows] < 0]
                groups = [(self, rows[classes[rows] >= 0])]
                if len(lacking):
                    values[np.ix_(lacking, layout.given)], classes[lacking] = 0.0, 0
                    groups.append((self._by_class, lacking))
            for densities, rows in groups:
                n, per = len(densities.origins), len(densities.origins) // k
                rows, n_complete = _by_gaps(values, rows)
                n_incomplete += len(rows) - n_complete * (densities is self)
                own = np.zeros((n, d + 1, d + 1)) if gathers else NOTHING
                counted = np.zeros(densities.constants.shape)
                expected = np.zeros((len(slab), per, d + 1)) if wanted else NOTHING
                shares = NO_TABLE if memberships is None else memberships[span]
                if by_vectors:
                    outputs = own, counted[0], tally, totals, labels[span], shares
                    self._share_complete(values, slab.weights, rows[:n_complete], *outputs)
                    dimensions[-1] += counted.sum()
                    rows, n_complete = rows[n_complete:], 0
                if len(rows):
                    cast(Any, kernel.share)(
                        values,
                        slab.weights,
                        classes,
                        rows,
                        n_complete,
                        *densities._arguments(n_complete < len(rows)),
                        compiled.table(d + 2 * n, np.float64),
                        tiles(len(own), d + 1),
                        own,
                        counted,
                        dimensions,
                        tally,
                        totals,
                        labels[span],
                        shares,
                        expected,
                        costs[span],
                        fixed[span],
                    )
                if len(own):
                    products += own.reshape(k, per, d + 1, d + 1).sum(axis=1)
                    sizes += counted if per == 1 else counted.reshape(k, per).T
                if features is not None and wanted:
                    features[start + rows] = self._features(expected[rows])
        products += np.tril(products, -1).mT
        deviance, waived, doubt, noise, n_outliers, stretch, pull = totals.tolist()
        tails = _tail_terms(self.degrees, dimensions, stretch, pull)
        counts = n_outliers, n_incomplete, int(np.count_nonzero(block.groups == 0))
        figures = (noise, deviance, waived, doubt, *tails, *counts)
        return Statistics(self.origins, products, sizes, tally, *no_units(layout, k), *figures)

    def _share_complete(self, values: Array, weights: Floats, rows: Array, *outputs: Any) -> None:
        centre, forms, shifts, widths, by_dimension = self._tables
        k, d = self.origins.shape
        cast(Any, complete.share_complete)(
            values,
            weights,
            rows,
            centre,
            forms,
            shifts,
            widths,
            self.origins,
            self.constants[0],
            self.penalties,
            self.degrees,
            by_dimension[-1],
            self.noise_cost + self.scales.noise.sum(),
            len(by_dimension) - 1,
            compiled.table(complete.room(k, d), np.float64),
            tiles(1, d + 1)[0],
            *outputs,
        )

    def _features(self, expected: Floats) -> Floats:
        """Turn the kernel's sums (rows, classes tried, coordinates and then a 1) into features."""
        coordinates = expected[:, :, :-1].sum(axis=1)
        if expected.shape[1] > 1:
            coordinates[:, self.layout.given] = expected[:, 1:, -1]
        base, matrix = self.layout.expansion
        return np.asarray(base + coordinates @ matrix)

    @cached_property
    def _by_class(self) -> "Densities":
        """A component for each cluster and class, for rows whose class is written as the first."""
        n_classes = self.layout.n_classes
        origins = self.origins[:, None].repeat(n_classes, axis=1)
        origins[:, :, self.layout.given] -= np.eye(n_classes)[:, 1:]
        return Densities(
            self.layout,
            self.scales,
            origins.reshape(-1, origins.shape[2]),
            self.forms.repeat(n_classes, axis=0),
            self.constants.T.reshape(1, -1).copy(),
            self.penalties.repeat(n_classes, axis=1),
            self.degrees,
            self.noise_cost,
        )

    @property
    def _tables(self) -> tuple[Floats, Floats, Floats, Array, Floats]:
        """The centre; the forms, their shifts and widths; the constant for each dimension."""
        (k, r, d), centre, forms = self.forms.shape, self.scales.centre, self.forms
        if r % 2:  # the kernels take forms in pairs
            forms = np.concatenate([forms, np.zeros((k, 1, d))], axis=1)
        shifts = compiled.table(forms.size // d, np.float64)
        shifts[:] = (forms @ (centre - self.origins)[:, :, None]).reshape(-1, 1)
        widths = (forms.reshape(k, -1, 2, d).any(axis=(0, 2)) * np.arange(1, d + 1)).max(axis=1)
        nu = self.degrees
        by_dimension = [
            n * log(2 * pi)
            if nu == inf
            else n * log(nu * pi) + 2 * (lgamma(nu / 2) - lgamma((nu + n) / 2))
            for n in range(r + 1)
        ]
        return np.ascontiguousarray(centre), forms, shifts, widths, np.array(by_dimension)

    def _arguments(self, gaps: bool) -> tuple[Any, ...]:
        """The arguments of `kernel.share` that describe the densities."""
        (k, d), (*tables, by_dimension) = self.origins.shape, self._tables
        batches, size = -(-k // LANES) * gaps, 2 * d * d + 3 * d + 1
        across = compiled.table(batches * size, np.float64).reshape(batches, size, LANES)
        if gaps:  # spare lanes repeat the first components
            own = np.hstack([self.precisions.reshape(k, -1), self.origins])
            across[:, : d * d + d] = (
                own[np.arange(batches * LANES) % k].reshape(batches, LANES, -1).mT
            )
        return (
            *tables,
            self.origins,
            across,
            self.constants,
            self.penalties,
            self.degrees,
            by_dimension,
            self.scales.noise,
            self.noise_cost + 2 * log(self.layout.n_classes) * (len(self.constants) > 1),
        )


def _by_gaps(values: Floats, rows: Array) -> tuple[Array, int]:
    """Put the complete rows first and the others by their pattern of gaps; count the first."""
    if (seen := np.isfinite(values)).all():
        return rows, len(rows)
    patterns = np.packbits(~seen[rows], axis=1)
    return rows[np.lexsort(patterns.T)], int(np.count_nonzero(~patterns.any(axis=1)))


def _tail_terms(nu: float, masses: Floats, stretch: float, pull: float) -> tuple[float, float]:
    """Return the deviance's slope in 1/ν, and its expected curvature.

    `masses[d]` is the weight of the rows with d coordinates. The curvature is Fisher's information
    (Lange, Little and Taylor, 1989).
    """
    if nu == inf:
        return 0.0, 0.0
    from scipy.special import digamma, zeta

    d = np.arange(len(masses))
    slope = masses @ (digamma(nu / 2) - digamma((nu + d) / 2) + d / nu) + stretch - pull / nu
    information = (zeta(2, nu / 2) - zeta(2, (nu + d) / 2)) / 4
    information -= d * (nu + d + 4) / (2 * nu * (nu + d) * (nu + d + 2))
    return float(-(nu**2) * slope), float(2 * nu**4 * (masses @ information))
