"""The parameters of k Student's t components, and their estimates from a pass's statistics.

The *blur* is a variance floor: each row counts as if that much noise had been added to it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import e, inf, log, pi
from typing import Any, Self

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import RESOLUTION, Moments, pool
from typoclass.mixture.base import Costs, Derivatives, MixtureComponents
from typoclass.mixture.scales import Scales, within_fence
from typoclass.mixture.student import derivatives, slopes
from typoclass.mixture.student.covariance import COVARIANCE_TYPES, CovarianceType
from typoclass.mixture.student.factorisation import of_covariances, of_model, traces
from typoclass.mixture.student.gaps import Gaps
from typoclass.mixture.student.options import Options
from typoclass.mixture.student.parameters import Estimates, estimated, sums_of
from typoclass.mixture.student.t_densities import StudentDensities, StudentSums
from typoclass.models import LocalFit, Model, Study
from typoclass.models.base import Errors

#: The range of an estimated ν, where it begins, and the most that one step changes 1/ν.
DEGREES, FIRST_DEGREES, TAIL_STEP = (3.0, 1000.0), 25.0, 0.1
#: Added to each variance, as a share of its column's, so that no cluster is ever singular.
RIDGE = 1e-9
#: A blur under this share of the variances is left out.
LEAST_BLUR = 1e-4
#: A column is coarse if its floor is over this share of its variance.
COARSE = 0.2
#: The most steps of a scale, such as a questionnaire's.
FEW_STEPS = 12
#: A cluster is on its floor if the blur is more than this share of its variance.
BLURRED = 0.5
#: The steps that fit one cluster with heavy tails.
ROBUST_STEPS = 6

_EMPTY = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class Student(MixtureComponents, kind="student"):
    """It holds the fields of `Estimates`. Until it is `measured`, it has only its options.

    Attributes
    ----------
    tails : () 1/ν
    target : (r, r) what the prior shrinks each covariance to
    model, study : once it is `under` a model, that and its view of all rows
    """

    by_cluster = Estimates._fields
    in_common = ("tails", "target")
    takes_gaps = True

    options: Options
    scales: Scales = None  # type: ignore[assignment]
    sizes: Floats = field(default_factory=_EMPTY)
    means: Floats = field(default_factory=_EMPTY)
    covariances: Floats = field(default_factory=_EMPTY)
    slopes: Floats = field(default_factory=_EMPTY)
    given: Floats = field(default_factory=_EMPTY)
    tails: Floats = field(default_factory=_EMPTY)
    target: Floats = field(default_factory=_EMPTY)
    model: Model | None = None
    study: Study | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The workers need the densities, and may not know the model."""
        state = vars(self) | {"model": None, "study": None}
        state.pop("fits", None)
        return state | {"densities": self.densities} if self.sizes.size else state

    @property
    def covariance_type(self) -> CovarianceType:
        return COVARIANCE_TYPES[self.options.covariance_type]

    # The pass.

    def costs(self, slab: Block, full: bool) -> Costs:
        return self.densities.costs(self.layout.coordinates(slab), full)

    def gather(self, slab: Block, masses: Floats, work: Any, full: bool) -> StudentSums:
        return self.densities.gather(masses, work, full)

    def expected(self, slab: Block, memberships: Floats, work: Any) -> Floats:
        base, matrix = self.layout.expansion
        expected = self.densities.expected(memberships, work)
        return np.asarray(expected[:, -1:] * base + expected[:, :-1] @ matrix)

    def expected_cost(self, sums: StudentSums) -> float:
        return self.densities.expected_cost(sums)

    @cached_property
    def densities(self) -> StudentDensities:
        """Raises LinAlgError if a covariance is not positive definite."""
        known = self.layout, self.scales, 1 / float(self.tails) if self.tails else inf
        if self.is_restricted:
            densities = of_model(*known, self.means, self.fits)
        else:
            densities = of_covariances(*known, self._estimates, self.covariance_type.diagonal)
        return replace(densities, may_be_single=True) if self.options.single else densities

    def allowing_single(self, allowed: bool) -> Self:
        if self.is_plain or allowed == self.options.single:
            return self
        return replace(self, options=replace(self.options, single=allowed))

    # The refit.

    def refitted(self, sums: StudentSums, safe: bool = False, adapt: bool = False) -> Self:
        """A `safe` step is plain EM, and leaves ν alone."""
        kind, r, tails = self.covariance_type, len(self.layout.random), self.tails
        new, totals = self._estimated(sums)
        sizes, prior_rows = (
            new.sizes,
            np.full(len(totals), 0.0 if kind.tied else self.options.prior),
        )
        scatters = kind.nearest((new.covariances + self.scales.floor) * totals[:, None, None])
        ridge = RIDGE * self.scales.spread**2 + (4 * RESOLUTION * self.scales.centre) ** 2
        ridge = kind.nearest(np.diag(ridge[self.layout.random]))
        target = scatters.sum(axis=0) / sizes.sum() + ridge if adapt else self.target
        if kind.tied:
            scatters, sizes, totals = (
                np.broadcast_to(each.sum(axis=0), each.shape) for each in (scatters, sizes, totals)
            )
        elif self.options.yields and self.sizes.size:
            prior_rows /= 1 + self._penalties / self._parameters_per_cluster
        covariances = (scatters + prior_rows[:, None, None] * target) / (sizes + prior_rows)[
            :, None, None
        ]
        if not safe and tails > 0:
            # Plain EM finds the scale of Student's t slowly. Freeing the scale of u mends that
            # (Liu, Rubin and Wu, 1998); with the prior, it solves a quadratic.
            a, b, c = (
                prior_rows * self._distances_to_target,
                sizes / tails - prior_rows * r,
                totals / tails,
            )
            covariances *= ((b + np.sqrt(b * b + 4 * a * c)) / (2 * c)).clip(0.5, 2)[:, None, None]
            if self.options.degrees is None and sums.curvature > 0:
                step = min(max(-sums.slope / sums.curvature, -TAIL_STEP), TAIL_STEP)
                tails = np.asarray(_within_range(float(tails) + step))
        covariances += ridge
        covariances.reshape(len(sizes), -1)[:, :: r + 1] *= 1 + 1e-12
        new = new._replace(sizes=new.sizes / new.sizes.sum(), covariances=covariances)
        return self._with_estimates(new, tails=tails, target=target)

    def _estimated(self, sums: StudentSums) -> tuple[Estimates, Floats]:
        layout, spread = self.layout, self.scales.spread
        new, totals = estimated(sums, layout, spread)
        if self._is_shared.any():
            known = (
                self.covariances
                if self.sizes.size
                else new.covariances + np.diag(RIDGE * spread[layout.random] ** 2)
            )
            new = slopes.partly_common(
                new, totals, known, self._is_shared, spread[layout.conditions]
            )
        return new, totals

    @cached_property
    def _is_shared(self) -> Array:
        return self.layout.marked(self.options.shared)[self.layout.conditions]

    def _with_estimates(self, new: Estimates, **others: Any) -> Self:
        if self.options.common_slopes:
            shared = slopes.in_common(self.layout, self.scales.spread, new.sizes, new.covariances)
            new = new._replace(covariances=shared)
        return replace(self, **new._asdict(), **others)

    @cached_property
    def _distances_to_target(self) -> Floats:
        """tr(Σᵢ⁻¹ Ψ) for each cluster."""
        forms = self.densities.forms
        random_forms = forms[:, :, self.layout.random] if len(self.layout.conditions) else forms
        return traces(random_forms, self.target)

    @cached_property
    def _penalties(self) -> Floats:
        """The prior's weight times 2 KL(target ‖ cluster), for each cluster."""
        if not self.options.prior or self.covariance_type.tied:
            return np.zeros(len(self.sizes))
        log_ratios = self.densities.log_dets - np.linalg.slogdet(self.target).logabsdet
        excess = log_ratios + self._distances_to_target - len(self.layout.random)
        return np.asarray(self.options.prior * excess)

    @property
    def penalty(self) -> float:
        """A prior that `yields` turns a cluster's penalty D into a log(1 + D/a), for a parameters.

        That is as if its weight were estimated too: a cluster unlike the others is hardly shrunk.
        """
        penalties, a = self._penalties, self._parameters_per_cluster
        with np.errstate(invalid="ignore"):  # NaN refuses a leap to a target that is no covariance
            return float((a * np.log1p(penalties / a) if self.options.yields else penalties).sum())

    @property
    def _parameters_per_cluster(self) -> int:
        r, g = len(self.layout.random), len(self.layout.conditions)
        return r * (1 + g) + self.covariance_type.size(r) + g * self.layout.by_class

    @property
    def n_parameters(self) -> int:
        k, r, kind = len(self.sizes), len(self.layout.random), self.covariance_type
        unshared, matrix = k * self._parameters_per_cluster, kind.size(r)
        if self.model and (kind == CovarianceType() or self.is_restricted):
            unshared = sum(fit.n_parameters for fit in self.fits)
            matrix = self.fits[0].n_parameters - r if self.is_restricted else matrix
        shared = matrix * kind.tied + r * int(self._is_shared.sum())
        return unshared - (k - 1) * shared + (self.options.degrees is None)

    @property
    def is_plain(self) -> bool:
        return not self.options.prior

    @property
    def has_closed_form(self) -> bool:
        return self.is_plain and self.options.degrees == inf and not self.densities.is_penalised

    def units(self) -> Mapping[str, Any]:
        spread = self.scales.spread
        random, given = spread[self.layout.random], spread[self.layout.conditions]
        units = {
            "means": spread,
            "covariances": (square := random[:, None] * random),
            "target": square,
        }
        if len(given):
            units |= {"slopes": random[:, None] / given, "given": given[:, None] * given}
        return units

    def _allowed(self, before: Self) -> Self | None:
        if not (self.sizes > 0).all():
            return None
        tails = _within_range(float(self.tails)) if self.options.degrees is None else before.tails
        allowed = replace(self, tails=np.asarray(tails))
        if self.options.common_slopes and allowed.is_sound():
            allowed = allowed._with_estimates(allowed._estimates)
        return allowed if allowed.is_sound() else None

    def is_sound(self) -> bool:
        try:
            if self.is_restricted:
                np.linalg.cholesky(self.covariances)
            return bool(
                np.isfinite(self.densities.log_dets.sum() + self.densities.ridge_costs.sum())
            )
        except np.linalg.LinAlgError:
            return False

    # The starts.

    def measured(self, sample: Block, n_clusters: int) -> Self:
        """With a prior, few rows for their columns get a further blur.

        That is what shrinking the prior's target to its diagonal, by r / (n + r), would add to a
        cluster of average size that has half the variance. As a blur it favours no size.
        """
        layout, options, r = self.layout, self.options, len(self.layout.random)
        n, prior = max(sample.row_weights().sum(), len(sample)), options.prior
        extra_blur = options.yields * prior / (n / n_clusters + prior) * r / (n + r) / 2
        if extra_blur <= LEAST_BLUR or self.covariance_type.diagonal:
            extra_blur = 0.0
        scales = Scales.of(layout, sample, prior > 0, extra_blur)

        spread, g = scales.spread, len(layout.conditions)
        means, square = scales.centre.copy(), np.diag(spread[layout.random] ** 2)
        for span in layout.dummies:
            means[span] = 1 / (1 + span.stop - span.start)
        first = np.ones(1), means[None], square[None], np.zeros((1, r, g)), np.zeros((1, g, g))
        return type(self)(layout, options, scales, *first, np.zeros(()), square)

    def robust(self, rows: Block) -> Self:
        """Fit one cluster with heavy tails."""
        scales, d, shape = self.scales, rows.values.shape[1], self._untied_type
        with np.errstate(over="ignore", invalid="ignore"):
            far = (np.abs(rows.values - scales.centre[:d]) > 100 * scales.spread[:d]).any(axis=1)
            masses = (rows.row_weights() * ~(far & (far.mean() < 0.5)))[None]
            cluster = replace(self, options=Options(3.0, 1.0, False, shape)).started(rows, masses)
            for _ in range(ROBUST_STEPS if cluster.is_sound() else 0):
                sums = cluster.gather(rows, masses, cluster.costs(rows, False).work, False)
                if (better := cluster.refitted(sums, adapt=True)).is_sound():
                    cluster = better
        return replace(cluster, options=self.options)

    @property
    def has_cheap_steps(self) -> bool:
        return self.covariance_type.diagonal

    @property
    def _untied_type(self) -> str:
        return "diag" if self.covariance_type.diagonal else "full"

    def started(self, rows: Block, masses: Floats) -> Self:
        normal = Options(inf, 0.0, False, self._untied_type)
        copies = replace(self.take([0] * len(masses)), tails=np.zeros(()), options=normal)
        values = self.layout.coordinates(rows)
        # Measured from its own mean, a far cluster loses no digits.
        filled = np.where(np.isfinite(values), values, self.means[0])
        origins = masses @ filled / np.maximum(masses.sum(axis=1), 1e-300)[:, None]
        return self._from_sums(copies._gather_about(rows, masses, origins))

    def _gather_about(self, rows: Block, masses: Floats, origins: Floats) -> StudentSums:
        return self.densities.gather(masses, self.costs(rows, False).work, True, origins)

    def _from_sums(self, sums: StudentSums) -> Self:
        tails = np.array(1 / (self.options.degrees or FIRST_DEGREES))
        blank = type(self)(self.layout, self.options, self.scales, tails=tails)
        return blank.refitted(sums, safe=True, adapt=True)

    def of_moments(self, moments: Sequence[Moments]) -> Self:
        """Return clusters with these moments. Only the scales need to be measured."""
        return self._from_sums(sums_of(moments, self.layout))

    def points(self, rows: Block) -> Floats:
        """Leave out coarse columns if most are fine, since seeds would split along their steps."""
        layout, scales = self.layout, self.scales
        values = np.asarray(layout.coordinates(rows), np.float64)
        points = ((values - scales.centre) / scales.spread).clip(-1e6, 1e6)
        for span in layout.dummies:  # a rare category is not thereby far away
            points[:, span] = values[:, span]
        wanted, fine = ~(layout.given & layout.by_class), np.ones(len(layout.given), bool)
        with np.errstate(over="ignore"):
            fine[layout.random] = scales.floor.diagonal() < COARSE * values[:, layout.random].var(0)
        return np.asarray(
            points[:, wanted & fine if 2 * (wanted & fine).sum() > wanted.sum() else wanted]
        )

    def regression(self, rows: Block) -> tuple[Floats, Floats] | None:
        both = super().regression(rows)
        return both and (both[0], both[1] / self.scales.spread[self.layout.random])

    def residuals(self, rows: Block, labels: Array) -> Floats:
        densities, values = self.densities, self.layout.coordinates(rows)
        residuals = np.empty((len(rows), len(self.layout.random)))
        with np.errstate(over="ignore", invalid="ignore"):
            for i in np.unique(labels):
                members = labels == i
                residuals[members] = (values[members] - densities.origins[i]) @ densities.forms[i].T
        return residuals.clip(-1e100, 1e100)

    def plain_residuals(self, rows: Block, labels: Array) -> Floats:
        residuals, random = self.residuals(rows, labels), self.layout.random
        for i in np.unique(labels):
            form = self.densities.forms[i][:, random] * self.scales.spread[random]
            residuals[labels == i] = np.linalg.solve(form, residuals[labels == i].T).T
        return residuals

    def inside_fence(self, rows: Block) -> Array:
        residuals = self.residuals(rows, np.zeros(len(rows), np.intp))
        return within_fence(
            (residuals**2).sum(axis=1) + self.densities.blurs[0], residuals.shape[1]
        )

    def under(self, model: Model, study: Study) -> Self:
        """The model's view of all rows is fixed as the present one."""
        pooled = pool(self._estimates.moments(self.layout))
        return replace(self, model=model, study=replace(study, pooled=pooled))

    @cached_property
    def is_restricted(self) -> bool:
        """Any other covariance type takes the place of the model's own restrictions, except that
        a joint density can be both tied and of low rank."""
        kind = self.covariance_type
        replaced = kind.diagonal or (kind.tied and len(self.layout.conditions))
        return bool(self.model and self.study and self.model.restricts(self.study) and not replaced)

    @property
    def holds_noise(self) -> bool:
        """On a scale of a few steps, answers may well be even, so only other columns count."""
        extent = self.scales.extent[self.layout.random]
        fine = np.flatnonzero(extent**2 > 12 * FEW_STEPS**2 * self.scales.floor.diagonal())
        log_dets = np.linalg.slogdet(self.covariances[:, fine[:, None], fine]).logabsdet
        return bool(log_dets.max() + len(fine) * log(2 * pi * e) > 2 * np.log(extent[fine]).sum())

    # What a result says.

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self.sizes, self.means, self.covariances, self.slopes, self.given)

    def moments(self, sums: StudentSums) -> list[Moments]:
        return self._estimated(sums)[0].moments(self.layout)

    @cached_property
    def fits(self) -> tuple[LocalFit, ...]:
        """The model's fits of the shrunk covariances."""
        assert self.model is not None and self.study is not None
        return tuple(
            self.model.fit(each, self.study) for each in self._estimates.moments(self.layout)
        )

    def predictors(self) -> Sequence[LocalFit] | None:
        """Shrunk covariances predict better, and give the probabilities that the fit had."""
        return None if self.is_plain and self.covariance_type == CovarianceType() else self.fits

    def parameters(self, cluster: int) -> dict[str, Any]:
        tied = self.covariance_type.tied or self.covariance_type.spherical
        return {"covariance": self.covariances[cluster] - self.scales.floor} if tied else {}

    def means_and_covariances(self) -> tuple[Floats, Floats]:
        d, estimates = len(self.layout.variables.numeric), self._estimates
        if self.is_restricted:
            roots = np.linalg.inv(self.densities.forms[:, :, self.layout.random])
            estimates = estimates._replace(
                means=self.densities.origins, covariances=roots @ roots.mT
            )
        covariances = (
            estimates.covariances if self.layout.by_class else estimates.joint(self.layout)
        )
        return estimates.means[:, :d].copy(), covariances[:, :d, :d].copy()

    def choices(self) -> dict[str, Any]:
        degrees = 1 / float(self.tails) if self.tails else None
        return {"tails": degrees, "covariance_type": self.options.covariance_type}

    def with_common_slopes(self) -> tuple[Self, int]:
        layout, others = self.layout, len(self.sizes) - 1
        if len(layout.conditions):
            saved = others * len(layout.random) * int((~self._is_shared).sum())
            return replace(self, options=replace(self.options, shared=layout.given_names)), saved
        saved = others * sum(len(x) * len(y) for x, y in slopes.pairs(layout))
        return replace(self, options=replace(self.options, common_slopes=True)), saved

    # What a gate asks, of the density of X and of the regressions.

    def gap_variances(self, rows: Block, weights: Floats) -> Floats:
        """Return the variance (k, rows) of Σ weight × value, given the values that a row holds."""
        values = np.where(np.isfinite(rows.values), 0.0, np.nan)
        if not len((gaps := Gaps.of(values)).rows):
            return np.zeros((len(weights), len(rows)))
        # Moving the means by Σw moves the gaps' expectations by their covariance times w.
        moved = np.vecdot(self.covariances, weights[:, None])
        fills = gaps.complete(values, moved, self.densities.precisions)[1].T[: len(moved)]
        return gaps.sums(fills * weights[:, gaps.columns]).clip(0)

    @property
    def term_slopes(self) -> Floats:
        """(k, responses, terms)"""
        return self.slopes

    def means_given(self, rows: Block, variances: Floats, clusters: Array) -> Floats:
        """Return the responses' means, each row's in its cluster. `rows` hold coordinates."""
        given, means = self.layout.conditions, self.means[clusters]
        deviations = rows.values[:, given] - means[:, given]
        return np.asarray(
            means[:, self.layout.random] + np.vecdot(self.slopes[clusters], deviations[:, None])
        )

    def blurred(
        self, rows: Block, clusters: Array, variances: Floats
    ) -> tuple[Block, Floats, Floats]:
        """Allow for such variances of the rows' means, by drawing each response towards its mean.

        Returns those rows; what their costs count for; and what is to be added to those.
        """
        random, values = self.layout.random, rows.values.copy()
        means = self.means_given(rows, variances, clusters)
        ratios = 1 + variances / self.covariances.diagonal(0, 1, 2)[clusters]
        values[:, random] = means + (values[:, random] - means) / np.sqrt(ratios)
        costs = (np.log(ratios) * np.isfinite(values[:, random])).sum(axis=1)
        return replace(rows, values=values), np.ones(len(rows)), costs

    def widened(
        self, sums: StudentSums, study: Study, positions: Array
    ) -> tuple[Self, StudentSums]:
        """Moments know how to take more categories, and statistics can be made from moments."""
        variables, old = study.variables, self.scales
        layout, d, n_categories = (
            self.layout.among(variables),
            len(variables.numeric),
            variables.offsets[-1],
        )
        # The numbers keep their scales. Those of categories follow from the layout.
        every = np.arange(n_categories)[:, None] % np.diff(variables.offsets)
        scales = Scales.of(layout, Block.of(np.zeros((n_categories, d)), every), blur=True)
        numbers = np.count_nonzero(~layout.given[:d])
        for name in ("centre", "spread", "extent", "noise"):
            getattr(scales, name)[:d] = getattr(old, name)[:d]
        scales.floor[:numbers, :numbers] = old.floor[:numbers, :numbers]
        wider = type(self)(layout, self.options, scales)
        clusters = [each.recoded(positions, int(n_categories)) for each in self.moments(sums)]
        carried = replace(sums_of(clusters, layout), slope=sums.slope, curvature=sums.curvature)
        wider = replace(wider._from_sums(carried), tails=self.tails)
        return wider.under(self.model, study) if self.model else wider, carried

    def unseen_category_rows(self, sums: StudentSums, block: Block) -> Array:
        layout, counts = self.layout, pool(self.moments(sums)).counts
        is_new, rows = counts < 1e-9 * sums.sizes.sum(), np.zeros(len(block), bool)
        for codes, span, first in zip(
            block.codes.T, layout.dummies, layout.variables.offsets, strict=False
        ):
            if layout.given[span].any():
                rows |= is_new[first + codes] & (codes >= 0)
        return np.flatnonzero(rows)

    def carried(self, sums: StudentSums, before: Self) -> StudentSums:
        return replace(sums, slope=sums.slope + sums.curvature * float(self.tails - before.tails))

    def refreshed(self) -> Self:
        return self.under(self.model, self.study) if self.model and self.study else self

    def typical_sums(self, weight: float) -> StudentSums:
        """Return the statistics of rows of this weight that follow the densities exactly."""
        moments = self._estimates._replace(sizes=self.sizes * weight).moments(self.layout)
        return sums_of(moments, self.layout)

    # Standard errors.

    @property
    def estimates(self) -> tuple[int, int] | None:
        """Of a regression: each response's level at the origin, and its slopes."""
        r, g = len(self.layout.random), len(self.layout.conditions)
        return (r, 1 + g) if self.layout.is_conditional else None

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        return derivatives.of_regressions(self.densities, self.layout.coordinates(slab), masses)

    def scores(self, slab: Block, masses: Floats) -> Floats:
        """Return (k, rows, 2r) the scores of the means and the variances alone."""
        return derivatives.of_margins(self.densities, self.costs(slab, False).work, masses)

    def constraints(self) -> Floats | None:
        k, r = len(self.sizes), len(self.layout.random)
        return derivatives.constraints(k, r, self._is_shared, self.covariance_type)

    def why_no_errors(self) -> str | None:
        if not self.estimates:
            return None
        random, variances = self.layout.random, self.covariances.diagonal(0, 1, 2)
        exact = (variances < 1e-8 * self.scales.spread[random] ** 2).any(axis=1)
        if len(held := np.flatnonzero(exact | (self.densities.blurs > BLURRED * len(random)))):
            return f"the residual variance of cluster {held[0]} is at its lower limit"
        return None

    def studies(
        self, study: Study, sums: StudentSums, covariance: Floats | None, degrees: float
    ) -> list[Study]:
        studies = super().studies(study, sums, covariance, degrees)
        if covariance is None or not self.estimates:
            return studies
        known = covariance, self.densities.origins[:, self.layout.conditions], degrees
        return [replace(each, errors=Errors(*known, i)) for i, each in enumerate(studies)]


def _within_range(tails: float) -> float:
    return min(max(tails, 1 / DEGREES[1]), 1 / DEGREES[0])
