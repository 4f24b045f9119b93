"""Student's t or Gaussian densities in the kernels' form: rows' costs, and their statistics."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import inf, lgamma, log, pi
from typing import Any, NamedTuple, Self

import numpy as np

from typoclass.core import compiled
from typoclass.core.block import Array, Floats
from typoclass.core.tiles import tiles
from typoclass.mixture.base import Costs
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import ClusterSums
from typoclass.mixture.posterior import NO_TABLE, NONE, totals
from typoclass.mixture.scales import Scales
from typoclass.mixture.student import kernels
from typoclass.mixture.student.gaps import NO_GAPS, Gaps

#: In single precision, a form of terms that are so many times its own size keeps four digits.
MAX_CANCELLATION = 1000.0
#: Rows that are farther than this might overflow in single precision.
MAX_SINGLE_DISTANCE = 1e12


@dataclass(frozen=True, eq=False)
class StudentSums(ClusterSums, kind="student sums"):
    """A row counts by its mass m and, under Student's t, by u = (ν + d)/(ν + δ).

    Attributes
    ----------
    origins : (k, d) the points that `products` are measured from
    products : (k, d + 1, d + 1) Σ m u z z′, where z is the row less the origin, and then a 1
    sizes : (k,) Σ m
    slope, curvature : of the deviance in 1/ν
    classes : (k, classes) Σ m by class, if there are such
    """

    origins: Floats
    products: Floats
    sizes: Floats
    slope: float = 0.0
    curvature: float = 0.0
    classes: Floats | None = None

    def __add__(self, other: Self) -> Self:
        total = ClusterSums.__add__(self, other.about(self.origins))
        vars(total)["origins"] = self.origins
        return total

    def times(self, factor: float) -> Self:
        return replace(ClusterSums.times(self, factor), origins=self.origins)

    def scaled(self, factors: Floats) -> Self:
        return replace(ClusterSums.scaled(self, factors), origins=self.origins)

    def about(self, origins: Floats) -> Self:
        """Measure from other points."""
        if origins is self.origins or np.array_equal(origins, self.origins):
            return self
        move, products = self.origins - origins, self.products.copy()
        products[:, :-1] += move[:, :, None] * products[:, None, -1]
        products[:, :, :-1] += move[:, None] * products[:, :, -1:]
        return replace(self, origins=origins, products=products)


class StudentWork(NamedTuple):
    """What the costs leave for the statistics.

    Attributes
    ----------
    values : (rows, d) the coordinates
    distances, log_terms : (k, rows) δ without the blur, and log(1 + δ/ν)
    dimensions : (rows,) the random coordinates that each row holds; empty if none has gaps
    fills : (gaps, k or a few more) the gaps' expectations, if those have been worked out
    is_single : whether the distances were worked out in float32
    """

    values: Array
    distances: Floats
    log_terms: Floats
    gaps: Gaps = NO_GAPS
    dimensions: Floats = NONE
    fills: Floats | None = None
    is_single: bool = False


@dataclass(frozen=True, eq=False)
class StudentDensities:
    """The squared distance of a row z from cluster i is δ = |forms[i] @ (z − origins[i])|².

    Attributes
    ----------
    forms : (k, random coordinates, coordinates)
    log_dets : (k,) those of the covariances
    blurs, ridge_costs : (k,) what the floor adds to δ, and the model's own shrinkage to −2 log p
    degrees : ν, which is infinite for Gaussians
    is_diagonal : whether each form has one random coordinate
    class_costs : (k, classes) −2 log of the classes' shares, if there are such
    may_be_single : whether rows may be computed on in float32, where that is accurate
    """

    layout: Layout
    scales: Scales
    origins: Floats
    forms: Floats
    log_dets: Floats
    blurs: Floats
    ridge_costs: Floats
    degrees: float
    is_diagonal: bool = False
    class_costs: Floats | None = None
    may_be_single: bool = False

    def __post_init__(self) -> None:
        # Products round by the order in memory, which a pickle on its way to a worker may change.
        for name in ("origins", "forms"):
            vars(self)[name] = np.ascontiguousarray(vars(self)[name])

    @cached_property
    def precisions(self) -> Floats:
        return np.asarray(self.forms.mT @ self.forms)

    @cached_property
    def is_penalised(self) -> bool:
        return bool(self.blurs.any() or self.ridge_costs.any())

    def costs(self, values: Array, full: bool) -> Costs:
        (k, r, _), n, nu = self.forms.shape, len(values), self.degrees
        distances, table, noise = np.empty((k, n)), np.empty((k, n)), np.full(n, self._noise_cost)
        log_terms = np.empty((k, n)) if nu < inf else NO_TABLE
        work = StudentWork(values, distances, log_terms, is_single=self._is_single)
        gap_log_dets, normaliser = NO_TABLE, _normalisers(nu, r)[-1]
        if not self._measure(work):
            if len((gaps := Gaps.of(values)).rows):
                gap_log_dets, fills = self._gap_terms(values, gaps)
                gap_log_dets += _normalisers(nu, r).take(seen := r - gaps.counts)
                normaliser, noise = 0.0, noise - gaps.sums(self.scales.noise.take(gaps.columns))
                work = work._replace(gaps=gaps, dimensions=seen.astype(np.float64), fills=fills)
            if not (self.is_diagonal or self._measure(work)):
                self._measure(work := work._replace(is_single=False), may_give_up=False)
        constants = normaliser + (self._single_tables[-1] if work.is_single else self.log_dets)
        shape, unpenalised = (gap_log_dets, work.dimensions, float(r), nu), None
        if full and self.is_penalised:
            unpenalised = np.empty((k, n))
            kernels.t_costs(distances, np.zeros(k), constants, *shape, work.log_terms, unpenalised)
        kernels.t_costs(
            distances, self.blurs, constants + self.ridge_costs, *shape, work.log_terms, table
        )
        return Costs(table, work, noise, unpenalised)

    def _measure(self, work: StudentWork, may_give_up: bool = True) -> bool:
        """Fill in the distances. Return False on meeting unlisted gaps, or a row too far away."""
        (k, _, d), values, distances = self.forms.shape, work.values, work.distances
        scratch = compiled.table(2 * d + 2 * k, np.float32 if work.is_single else np.float64)
        measure: Any = kernels.diagonal_distances if self.is_diagonal else kernels.full_distances
        if self.is_diagonal:
            return bool(measure(values, *self._tables, scratch, distances))
        tables, limit = self._tables, inf
        if work.is_single:
            centre, *rest, _ = self._single_tables
            tables, limit = (centre.astype(values.dtype), *rest), MAX_SINGLE_DISTANCE
        gaps = *work.gaps[:3], self.fills(work), limit if may_give_up else 0.0
        return bool(measure(values, *tables, *gaps, scratch, distances))

    def _gap_terms(self, values: Array, gaps: Gaps) -> tuple[Floats, Floats | None]:
        """Return what `Gaps.complete` does, but no fills unless the distances need them."""
        if not self.is_diagonal:
            return gaps.complete(values, self.origins, self.precisions)
        logs = np.log(self.precisions.diagonal(axis1=1, axis2=2) + 1e-300)
        return gaps.sums(logs.take(gaps.columns, axis=1)), None

    def gather(
        self, masses: Floats, work: StudentWork, full: bool, origins: Floats | None = None
    ) -> StudentSums:
        """Unless `full`, diagonal densities leave the products of two columns at 0."""
        (k, r, d), nu, gaps = self.forms.shape, self.degrees, work.gaps
        weights, sizes, tails = masses, totals(masses), (0.0, 0.0)
        if nu < inf:
            weights, shape = np.empty_like(masses), (work.dimensions, float(r), nu)
            sums = kernels.t_weights(
                masses, work.distances, work.log_terms, self.blurs, *shape, weights
            )
            by_dimension = np.zeros(r + 1)
            by_dimension[-1] = sizes.sum()
            if len(gaps.rows):
                by_dimension = np.bincount(r - gaps.counts, masses.sum(axis=0), r + 1)
            slope, information = (_tail_terms(nu, r) @ by_dimension).tolist()
            tails = -(nu**2) * (slope + sums), 2 * nu**4 * information
        products = np.zeros((k, d + 1, d + 1))
        if len(gaps.rows):
            products[:, :d, :d] = gaps.covariances(masses, self.precisions)
        if self.is_diagonal and r == d and not full and origins is None:
            scratch = compiled.table(d + 2 * k * d, np.float64)
            kernels.diagonal_products(work.values, weights, self.origins, scratch, products)
            return StudentSums(self.origins, products, sizes, *tails)
        origins, filled = self.origins if origins is None else origins, self.fills(work)
        if work.is_single:  # so that the rows are measured exactly
            origins = origins.astype(work.values.dtype)
        tile = tiles(1, d + 1, np.float32 if work.is_single else np.float64)[0]
        kernels.full_products(work.values, weights, origins, *gaps[:2], filled, tile, products)
        return StudentSums(np.asarray(origins, np.float64), products, sizes, *tails)

    def expected(self, memberships: Floats, work: StudentWork) -> Floats:
        """Return Σ membership × the row as each cluster would complete it, then Σ membership."""
        sums, gaps = memberships.sum(axis=0), work.gaps
        expected = np.column_stack([work.values * sums[:, None], sums])
        if len(gaps.rows):
            fills = self.fills(work).T[: len(memberships)]
            expected[gaps.owners, gaps.columns] = (memberships[:, gaps.owners] * fills).sum(axis=0)
        return expected

    def expected_cost(self, sums: StudentSums) -> float:
        products = sums.about(self.origins).products
        distances = (
            np.vdot(self.precisions, products[:, :-1, :-1]) + products[:, -1, -1] @ self.blurs
        )
        return float(
            distances + sums.sizes @ (self.log_dets + self.ridge_costs) + sums.slope / self.degrees
        )

    def fills(self, work: StudentWork) -> Floats:
        if work.fills is not None or not len(work.gaps.rows):
            return NO_TABLE if work.fills is None else work.fills
        if not len(self.layout.conditions):
            return self.origins.T.take(work.gaps.columns, axis=0)
        return work.gaps.complete(work.values, self.origins, self.precisions)[1]

    @cached_property
    def _noise_cost(self) -> float:
        return float(self.scales.noise.sum())

    def __getstate__(self) -> dict[str, object]:
        """A table would lose its alignment."""
        return {name: value for name, value in vars(self).items() if not name.endswith("_tables")}

    @cached_property
    def _is_single(self) -> bool:
        """Whether single precision is allowed, and the forms' terms cancel little enough for it."""
        spread = self.scales.spread
        if (
            self.is_diagonal
            or not self.may_be_single
            or not 1e-12 < spread.min() <= spread.max() < 1e12
        ):
            return False
        centre = self.scales.centre
        reaches = np.abs(self.origins - centre) + spread + 1e-7 * np.abs(centre)
        return bool((np.abs(self.forms) @ reaches[:, :, None]).max() < MAX_CANCELLATION)

    @cached_property
    def _single_tables(self) -> tuple[Array, ...]:
        """`_tables` in single precision, and the log-determinants of the forms as so rounded."""
        (centre, forms, _, widths), r = self._tables, self.forms.shape[1]
        centre, forms = centre.astype(np.float32), forms.astype(np.float32)
        shifts = compiled.table(forms.size // len(centre), np.float32)
        shifts[:] = (forms @ (centre - self.origins)[:, :, None]).reshape(-1, 1)
        rounded = forms[:, :r, self.layout.random].astype(np.float64)
        if np.triu(rounded, 1).any():
            return centre, forms, shifts, widths, -2 * np.linalg.slogdet(rounded).logabsdet
        log_dets = -2 * np.log(np.abs(rounded.diagonal(axis1=1, axis2=2))).sum(axis=1)
        return centre, forms, shifts, widths, log_dets

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        """The arguments of the kernel of distances that describe the densities."""
        (k, r, d), centre, forms = self.forms.shape, self.scales.centre, self.forms
        if self.is_diagonal:
            random, given = self.layout.random, self.layout.conditions
            roots, shifts = forms[:, range(r), random], self.origins - centre
            levels, slopes = np.vecdot(forms, shifts[:, None]), -forms[:, :, given]
            return centre, random, given, *map(np.ascontiguousarray, (levels, slopes, roots))
        if r % 2:  # the kernel takes forms in pairs
            forms = np.concatenate([forms, np.zeros((k, 1, d))], axis=1)
        shifts = compiled.table(forms.size // d, np.float64)
        shifts[:] = (forms @ (centre - self.origins)[:, :, None]).reshape(-1, 1)
        widths = (forms.reshape(k, -1, 2, d).any(axis=(0, 2)) * np.arange(1, d + 1)).max(axis=1)
        return centre, forms, shifts, widths


@lru_cache(maxsize=16)
def _normalisers(nu: float, r: int) -> Floats:
    """Return −2 log of the density's constant, in 0 to r dimensions."""
    if nu == inf:
        return np.asarray(np.arange(r + 1) * log(2 * pi))
    level, half = log(nu * pi), lgamma(nu / 2)
    return np.array([n * level + 2 * (half - lgamma((nu + n) / 2)) for n in range(r + 1)])


@lru_cache(maxsize=16)
def _tail_terms(nu: float, r: int) -> Floats:
    """Return, for a row of 0 to r dimensions, the fixed part of the deviance's slope in ν, and
    Fisher's information (Lange, Little and Taylor, 1989)."""
    from scipy.special import digamma, zeta

    d = np.arange(r + 1.0)
    first, second = digamma((nu + d) / 2), zeta(2, (nu + d) / 2)
    information = (second[0] - second) / 4 - d * (nu + d + 4) / (2 * nu * (nu + d) * (nu + d + 2))
    return np.array([first[0] - first + d / nu, information])
