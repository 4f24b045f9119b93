"""k generalised linear models, each of which may have extra zeros."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from typoclass.core.block import Array, Block, Floats
from typoclass.core.moments import Moments
from typoclass.errors import InputError
from typoclass.mixture.base import Costs, Derivatives, MixtureComponents
from typoclass.mixture.glm import goodness, quantiles
from typoclass.mixture.glm.sums import GLMSums, newton, products
from typoclass.mixture.information import tying
from typoclass.mixture.student.covariance import inverses
from typoclass.models import Study
from typoclass.models.base import Errors
from typoclass.models.families import FAMILIES, Family, Outcomes

#: The information that a row of the prior has on each linear predictor: that of a fair coin. With
#: no prior a trace is left, which keeps the coefficients finite under separation.
ROW_INFORMATION, TRACE = 0.25, 1e-8
#: The most that one step changes the linear predictors, as a root mean square, and the logarithm of
#: a dispersion. A safe step is this part of Newton's.
STEP, SAFE = 2.0, 0.25
#: The range of that logarithm. With a prior, a gamma's is at most so far under the pooled one.
DISPERSIONS, TIGHTEST = (-12.0, 7.0), 7.0
#: The least share of extra zeros.
FEWEST_ZEROS = 1e-8
#: A first partition shares this part of each row among all clusters, and takes so many steps.
BLEND, FIRST_STEPS = 0.05, 4

_NONE = partial(np.empty, 0)


class GLMWork(NamedTuple):
    """What the costs leave.

    Attributes
    ----------
    design : (p + 1, rows) a 1, the standardised terms, and y
    ordinary : (k, rows) the chance that a row is no extra zero, or just 1
    """

    design: Floats
    at: Outcomes
    ordinary: Any


@dataclass(frozen=True, eq=False)
class GLM(MixtureComponents, kind="glm"):
    """Until it is `measured`, it has only its options.

    Attributes
    ----------
    prior : the rows that the pooled fit weighs in each cluster's coefficients
    shared : the columns whose coefficients all clusters have in common
    trims : whether there is a flat density of outliers
    centre, spread : (p,) those of the terms, and then of y
    gram : (p, p) the mean products of the design in the sample
    pooled : (p + 2,) the one fit of the sample: coefficients, log-dispersion and share of zeros
    usual : (3,) a row's information under the intercept alone; the least and greatest y above 0
    coefficients : (k, p) of a 1 and the standardised terms
    dispersions, zero_shares : (k,) the logarithm of the dispersion; the share of extra zeros
    """

    by_cluster = ("coefficients", "dispersions", "zero_shares")

    family_name: str
    zero_inflated: bool
    prior: float
    shared: tuple[str, ...]
    trims: bool = False
    centre: Floats = field(default_factory=_NONE)
    spread: Floats = field(default_factory=_NONE)
    gram: Floats = field(default_factory=_NONE)
    pooled: Floats = field(default_factory=_NONE)
    usual: Floats = field(default_factory=_NONE)
    coefficients: Floats = field(default_factory=_NONE)
    dispersions: Floats = field(default_factory=_NONE)
    zero_shares: Floats = field(default_factory=_NONE)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @cached_property
    def is_shared(self) -> Array:
        return np.append(False, self.layout.marked(self.shared)[self.layout.conditions])

    # The pass.

    def design(self, rows: Block) -> Floats:
        """Return a 1, the standardised terms and y, as (p + 1, rows)."""
        values = self.layout.coordinates(rows).T
        design = np.ones((len(values) + 1, len(rows)))
        for j, coordinate in enumerate(self._order, 1):
            design[j] = values[coordinate]
        design[1:-1] -= self.centre[:-1, None]
        design[1:-1] /= self.spread[:-1, None]
        return design

    @cached_property
    def _order(self) -> Array:
        return np.concatenate([self.layout.conditions, self.layout.random])

    def outcomes(self, rows: Block, design: Floats) -> Outcomes:
        eta = self.coefficients @ design[:-1]
        if rows.offsets.size:
            eta += rows.offsets
        trials = rows.trials if rows.trials.size else 1.0
        return self.family.at(design[-1], trials, eta, self.dispersions[:, None])

    def costs(self, slab: Block, full: bool) -> Costs:
        self._check((design := self.design(slab))[-1], slab.trials)
        at, ordinary = self.outcomes(slab, design), 1.0
        logs = self.family.log_density(at)
        if self.zero_inflated:
            shares, zeros = self.zero_shares[:, None], np.flatnonzero(at.y == 0)
            logs += np.log1p(-shares)
            either, ordinary = np.logaddexp(logs[:, zeros], np.log(shares)), np.ones_like(logs)  # type: ignore[assignment]
            ordinary[:, zeros], logs[:, zeros] = np.exp(logs[:, zeros] - either), either  # type: ignore[index]
        return Costs(-2 * logs, GLMWork(design, at, ordinary), self._noise(at))

    def _check(self, y: Floats, trials: Floats) -> None:
        if trials.size and (wrong := (trials < 0) | (trials != np.rint(trials))).any():
            raise InputError(f"`trials` must be whole numbers from 0 up, not {trials[wrong][0]:g}.")
        wrong = self.family.is_wrong(y, trials if trials.size else 1.0)
        if (wrong := wrong & (y != 0) if self.zero_inflated else wrong).any():
            name, row = self.layout.variables.sets[1][0].name, wrong.argmax()
            of = f" of {trials[row]:g} trials" if trials.size else ""
            raise InputError(
                f"Column {name!r} holds {y[row]:g}{of}, but the family {self.family_name!r} is for "
                f"{self.family.needs}."
            )

    def _noise(self, at: Outcomes) -> Floats | None:
        """Outliers are even over the counts or, for amounts, over their logarithms."""
        if not self.trims or (self.family.link == "logit" and not np.ndim(at.trials)):
            return None
        _, least, greatest = self.usual
        if self.family.is_discrete:
            most = at.trials if np.ndim(at.trials) else np.full(len(at.y), greatest)
            return np.asarray(2 * np.log1p(most))
        return np.asarray(2 * np.log(np.maximum(at.y, least) * (1 + np.log(greatest / least))))

    def gather(self, slab: Block, masses: Floats, work: GLMWork, full: bool) -> GLMSums:
        (design, at, ordinary), (k, p) = work, self.coefficients.shape
        counted = masses * ordinary if self.zero_inflated else masses
        scores, curvatures = self.family.derivatives(at)
        hessian, gradient = np.zeros((k, p + 1, p + 1)), np.zeros((k, p + 1))
        hessian[:, :p, :p] = products(design[:-1], counted * curvatures)
        gradient[:, :p] = (counted * scores) @ design[:-1].T
        if self.family.has_dispersion:
            score, curvature, _ = self.family.of_dispersion(at)
            gradient[:, p], hessian[:, p, p] = (
                np.vecdot(counted, score),
                np.vecdot(counted, curvature),
            )
        sizes, linear = masses.sum(axis=1), gradient + np.vecdot(hessian, self._theta[:, None])
        sums = GLMSums(hessian, linear, sizes, sizes - counted.sum(axis=1))
        if not full:
            return sums
        information = self.family.information(at)
        pooled = self._of_all_rows.outcomes(slab, design).mean * (1 - self.pooled[-1])
        shares, means = at.y / np.maximum(at.trials, 1), at.mean * (1 - self.zero_shares[:, None])
        compared = (np.array([design[0], shares, each, pooled[0]]) for each in means)
        centred = np.vstack([design[:-1], (at.y - self.centre[-1]) / self.spread[-1]])
        pearson = np.vecdot(counted, scores**2 / np.maximum(information, 1e-300))
        return replace(
            sums,
            products=products(centred, masses),
            agreement=np.array([(z * m) @ z.T for z, m in zip(compared, masses, strict=True)]),
            pearson=pearson * (1 if self.family.is_discrete else np.exp(self.dispersions)),
            information=products(design[:-1], counted * information) if k == 1 else None,
        )

    @cached_property
    def _of_all_rows(self) -> Self:
        coefficients, dispersion, zeros = np.split(self.pooled, [-2, -1])
        return replace(
            self, coefficients=coefficients[None], dispersions=dispersion, zero_shares=zeros
        )

    @property
    def _theta(self) -> Floats:
        return np.column_stack([self.coefficients, self.dispersions])

    def expected_cost(self, sums: GLMSums) -> float:
        theta = self._theta
        cost = np.vdot(np.vecdot(sums.hessian, theta[:, None]) - 2 * sums.linear, theta)
        if self.zero_inflated:
            cost -= 2 * sums.zeros @ np.log(self.zero_shares)
            cost -= 2 * (sums.sizes - sums.zeros) @ np.log1p(-self.zero_shares)
        return float(cost)

    # The refit.

    @cached_property
    def shrinkage(self) -> Floats:
        """The prior's information on a cluster's coefficients."""
        return (self.prior * ROW_INFORMATION + TRACE) * self.gram

    @property
    def penalty(self) -> float:
        gaps = self.coefficients - self.pooled[:-2] * bool(self.prior)
        return float(np.vdot(gaps @ self.shrinkage, gaps))

    def refitted(self, sums: GLMSums, safe: bool = False, adapt: bool = False) -> Self:
        """Take one of Newton's steps. Even a `safe` one is only likely to help."""
        gradient = sums.linear - np.vecdot(sums.hessian, self._theta[:, None])
        prior_gradient = (self.coefficients - self.pooled[:-2] * bool(self.prior)) @ self.shrinkage
        hessians = sums.hessian[:, :-1, :-1] + self.shrinkage
        steps = newton(hessians, gradient[:, :-1] - prior_gradient, self.is_shared)
        sizes = np.sqrt(np.vecdot(steps @ self.gram, steps).clip(0))[:, None] / STEP
        steps /= np.maximum(sizes.max() if self.is_shared.any() else sizes, 1.0)
        slope, part = gradient[:, -1], SAFE if safe else 1.0
        widening = slope / np.maximum(sums.hessian[:, -1, -1], np.abs(slope) / STEP + 1e-300)
        return replace(
            self,
            coefficients=self.coefficients + part * steps,
            dispersions=self.dispersions + part * widening,
            zero_shares=sums.zeros / np.maximum(sums.sizes, 1e-300),
        )._bounded(FEWEST_ZEROS)

    def _bounded(self, fewest_zeros: Any) -> Self:
        least, greatest = DISPERSIONS
        if not self.family.is_discrete:  # rows that share one value would have no bound
            least = self.pooled[-2] - TIGHTEST if self.prior else 2 * least
        zeros = self.zero_shares.clip(fewest_zeros, 1 - FEWEST_ZEROS) * self.zero_inflated
        return replace(self, dispersions=self.dispersions.clip(least, greatest), zero_shares=zeros)

    def _allowed(self, before: Self) -> Self | None:
        fewest = np.maximum(before.zero_shares / 4, FEWEST_ZEROS)
        return self._bounded(fewest) if self.is_sound() else None

    @property
    def n_parameters(self) -> int:
        k, apart = len(self.coefficients), ~self.is_shared
        in_all, per_cluster = (
            np.linalg.matrix_rank(g, 1e-12, hermitian=True)
            for g in (self.gram, self.gram[apart][:, apart])
        )
        return int(
            in_all + (k - 1) * per_cluster + k * (self.family.has_dispersion + self.zero_inflated)
        )

    @property
    def is_plain(self) -> bool:
        return not self.prior

    @property
    def row_size(self) -> int:
        return 3 * len(self.layout.given) + 6 * len(self.coefficients)

    # The starts.

    def measured(self, sample: Block, n_clusters: int) -> Self:
        values, weights = self.layout.coordinates(sample)[:, self._order], sample.row_weights()
        y, trials = (
            np.asarray(values[:, -1], np.float64),
            sample.trials if sample.trials.size else 1.0,
        )
        self._check(y, sample.trials)
        centre = np.average(values, axis=0, weights=weights)
        spread = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
        one = replace(
            self, centre=centre, spread=np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)
        )
        design, shares = one.design(sample), weights / weights.sum()
        level = shares @ (
            self.family.linear(y, trials) - (sample.offsets if sample.offsets.size else 0)
        )
        first = np.r_[level, np.zeros(len(centre)), 0.3 * self.zero_inflated]
        flat = replace(
            one, gram=products(design[:-1], shares[None])[0], pooled=first, usual=np.ones(3)
        )
        mean = self.family.linear(np.array([weights @ y]), weights @ (trials + 0 * y))
        if self.family.link == "log":
            mean -= np.log(weights.sum())
        usual = self.family.information(self.family.at(y, trials, mean, np.zeros(1))).mean()
        positive = y[y > 0] if (y > 0).any() else np.ones(1)
        flat = replace(flat, usual=np.array([usual, positive.min(), positive.max()]))._of_all_rows
        fit = flat._after_steps(sample, weights[None], 30)
        return replace(fit, pooled=np.r_[fit.coefficients[0], fit.dispersions, fit.zero_shares])

    def _after_steps(self, rows: Block, masses: Floats, steps: int) -> Self:
        fit = self
        for _ in range(steps):
            sums = fit.gather(rows, masses, fit.costs(rows, False).work, False)
            fit, before = fit.refitted(sums), fit
            if np.abs(fit.vector() - before.vector()).max() < 1e-4:
                break
        return fit

    def robust(self, rows: Block) -> Self:
        return self

    def started(self, rows: Block, masses: Floats) -> Self:
        """A partition by the size of y would separate its zeros and ones, but for some prior."""
        blended = (1 - BLEND) * masses + BLEND * masses.mean(axis=0)
        if len(masses) == 1:
            return self._after_steps(rows, blended, FIRST_STEPS)
        copies = replace(self.take([0] * len(masses)), prior=max(self.prior, 1.0))
        return replace(copies._after_steps(rows, blended, FIRST_STEPS), prior=self.prior)

    def regression(self, rows: Block) -> tuple[Floats, Floats]:
        design = self.design(rows)
        y = self.family.linear(design[-1], rows.trials if rows.trials.size else 1.0)
        return design[1:-1].T, (y - rows.offsets if rows.offsets.size else y)[:, None]

    def points(self, rows: Block) -> Floats:
        x, y = self.regression(rows)
        return np.hstack([x, y / (y.std() or 1.0)])

    def residuals(self, rows: Block, labels: Array) -> Floats:
        return self._scores(rows, np.full(len(rows), 0.5))[labels, range(len(rows)), None]

    # What the structure check and a gate ask.

    def _scores(self, rows: Block, within: Floats) -> Floats:
        at = self.outcomes(rows, self.design(rows))
        return quantiles.normal_scores(self.family, at, self.zero_shares[:, None], within)

    def normal_scores(self, rows: Block, rng: np.random.Generator) -> Floats:
        return np.asarray(self._scores(rows, rng.random(len(rows)))[0])

    def at_scores(self, rows: Block, scores: Floats) -> Block:
        at = self.outcomes(rows, self.design(rows))
        y = quantiles.at_scores(self.family, at, self.zero_shares[:, None], scores)[0]
        values, codes = rows.values.astype(np.float64), rows.codes.copy()
        (codes if self.layout.variables.sets[1][0].categories else values)[:, -1] = y
        return replace(rows, values=values, codes=codes)

    def with_common_slopes(self) -> tuple[Self, int]:
        coefficients = self.coefficients.copy()
        coefficients[:, 1:] = coefficients[:, 1:].mean(axis=0)
        shared = replace(self, shared=self.layout.given_names, coefficients=coefficients)
        return shared, self.n_parameters - shared.n_parameters

    @property
    def term_slopes(self) -> Floats:
        return np.asarray((self.coefficients[:, 1:] / self.spread[:-1])[:, None])

    def blurred(
        self, rows: Block, clusters: Array, variances: Floats
    ) -> tuple[Block, Floats, Floats]:
        """By Laplace's method, a row's deviance counts for 1/(1 + information × variance)."""
        variances, each = variances[:, 0], np.arange(len(rows))
        if self.family.link == "log":  # which keeps the mean
            rows = replace(rows, offsets=variances / 2 + (rows.offsets if rows.offsets.size else 0))
        at = self.outcomes(rows, self.design(rows))
        parts = 1 / (1 + self.family.information(at)[clusters, each] * variances)
        best = self.family.at(at.y, at.trials, self.family.linear(at.y, at.trials), at.dispersion)
        least = -2 * np.broadcast_to(self.family.log_density(best), at.eta.shape)[clusters, each]
        return rows, parts, (1 - parts) * np.nan_to_num(least, posinf=0) - np.log(parts)

    def means_given(self, rows: Block, variances: Floats, clusters: Array) -> Floats:
        """Return each row's mean in its cluster, if its linear predictor has such a variance."""
        at = self.outcomes(rows, self.design(rows))
        eta = at.eta[clusters, range(len(rows)), None]
        # The second is MacKay's approximation.
        eta = (
            eta + variances / 2
            if self.family.link == "log"
            else eta / np.sqrt(1 + np.pi * variances / 8)
        )
        return np.asarray(
            self.family.mean(eta) * (at.trials * (1 - self.zero_shares[clusters]))[:, None]
        )

    def completed(self, rows: Block, features: Floats) -> Block:
        filled = super().completed(rows, features)
        if self.family.is_discrete and not self.layout.variables.sets[1][0].categories:
            filled.values[:, -1] = np.rint(filled.values[:, -1])
        return filled

    # What a result says.

    def moments(self, sums: GLMSums) -> list[Moments]:
        assert sums.products is not None
        sizes, back = np.maximum(sums.sizes, 1e-300), np.argsort(self._order)
        shifts = sums.products[:, 0, 1:] / sizes[:, None]
        covariances = (
            sums.products[:, 1:, 1:] / sizes[:, None, None] - shifts[:, None] * shifts[:, :, None]
        )
        covariances = (covariances * np.outer(self.spread, self.spread))[:, back][:, :, back]
        means = (self.centre + shifts * self.spread)[:, back]
        return list(map(self.layout.moments, sizes.tolist(), means, covariances))

    def studies(
        self, study: Study, sums: GLMSums, covariance: Floats | None, degrees: float
    ) -> list[Study]:
        known, origins = self._parameters(sums), np.tile(self.centre[:-1], (self.n_clusters, 1))
        return [
            replace(
                study,
                parameters={**known, "cluster": i},
                errors=None if covariance is None else Errors(covariance, origins, degrees, i),
            )
            for i in range(self.n_clusters)
        ]

    def overall_parameters(self, sums: GLMSums) -> Mapping[str, Any]:
        assert sums.agreement is not None
        r_squared = goodness.r_squared(sums.agreement.sum(axis=0, keepdims=True), 3)
        blank = {"pearson": [np.nan], "separation": [np.empty((len(self.gram), 0))]}
        return self._of_all_rows._estimates() | blank | {"r_squared": r_squared, "cluster": 0}

    def _estimates(self) -> dict[str, Any]:
        return {
            "coefficients": self.coefficients / np.r_[1, self.spread[:-1]],
            "origins": np.tile(self.centre[:-1], (self.n_clusters, 1)),
            "dispersions": np.exp(self.dispersions),
            "zero_shares": self.zero_shares,
        }

    def _parameters(self, sums: GLMSums) -> dict[str, Any]:
        assert sums.products is not None and sums.agreement is not None
        back, bounds = self.jacobians(), (self.shrinkage, self.usual[0])
        pairs = zip(sums.hessian[:, :-1, :-1], sums.products[:, :-1, :-1], strict=True)
        known = {
            "r_squared": goodness.r_squared(sums.agreement, 2),
            "pearson": sums.pearson,
            "separation": [back[0] @ goodness.separation(*pair, *bounds) for pair in pairs],
        }
        if sums.information is not None:
            inverse = inverses(sums.information, np.zeros(1))
            known["inverse_information"] = back @ inverse @ back
        return self._estimates() | known

    def widened(self, sums: GLMSums, study: Study, positions: Array) -> tuple[Self, GLMSums]:
        """Each term of the old design is a sum of the new one's, in the rows seen so far."""
        layout, d = self.layout.among(study.variables), len(study.variables.numeric)
        order = np.r_[layout.conditions, layout.random]
        carry = np.eye(study.variables.n_features)[np.r_[:d, d + positions]][
            :, layout.features[order]
        ]
        base, matrix = self.layout.expansion
        centre = (base + self.centre @ matrix[self._order]) @ carry
        moves = self.spread[:, None] * matrix[self._order] @ carry
        spread = np.abs(moves).max(axis=0) + ~moves.any(axis=0)
        forward = block_diag(1.0, moves / spread)
        terms = forward[:-1, :-1]
        back, theta = np.linalg.pinv(terms), block_diag(terms, 1.0)
        wider = replace(
            self,
            layout=layout,
            centre=centre,
            spread=spread,
            gram=terms.T @ self.gram @ terms + 0.01 * (np.eye(len(back)) - back @ terms),
            pooled=np.r_[back @ self.pooled[:-2], self.pooled[-2:]],
            coefficients=self.coefficients @ back.T,
        )
        assert sums.products is not None
        return wider, replace(
            sums,
            hessian=theta.T @ sums.hessian @ theta,
            linear=sums.linear @ theta,
            products=forward.T @ sums.products @ forward,
            information=None if sums.information is None else terms.T @ sums.information @ terms,
        )

    # Standard errors. The parameters are the coefficients, the log-dispersion and the zeros' logit.

    @property
    def estimates(self) -> tuple[int, int]:
        return 1, 1 + len(self.layout.conditions)

    @property
    def has_textbook_errors(self) -> bool:
        return self.is_plain and not self.zero_inflated

    def derivatives(self, slab: Block, masses: Floats) -> Derivatives:
        """A dispersion or a share of zeros that is at its lower limit counts as known."""
        (design, at, ordinary), (k, p) = self.costs(slab, False).work, self.coefficients.shape
        (score, curvature), counted = self.family.derivatives(at), masses * ordinary
        scores, hessians = np.zeros((k, p + 2, len(slab))), np.zeros((k, p + 2, p + 2))
        scores[:, :p], hessians[:, :p, :p] = (
            score[:, None] * design[:-1],
            products(design[:-1], counted * curvature),
        )
        if self.family.has_dispersion:
            scores[:, p], curvature, cross = self.family.of_dispersion(at)
            hessians[:, p, p] = np.vecdot(counted, curvature)
            hessians[:, p, :p] = hessians[:, :p, p] = (counted * cross) @ design[:-1].T
        if self.zero_inflated:
            shares, scores[:, -1] = self.zero_shares, -1.0
            hessians[:, -1, -1] = masses.sum(axis=1) * shares * (1 - shares)
            for i, uncertain_mass in enumerate(counted * (1 - ordinary)):
                hessians[i] -= products(scores[i], uncertain_mass[None])[0]
            scores *= ordinary[:, None]
            scores[:, -1] += 1 - shares[:, None]
        is_free = np.ones((k, p + 2))
        is_free[:, p] = (self.dispersions > DISPERSIONS[0] + 3) | (not self.family.is_discrete)
        is_free[:, -1] = self.zero_shares > 1e4 * FEWEST_ZEROS
        return Derivatives(
            scores.mT * is_free[:, None], hessians * is_free[:, None] * is_free[:, :, None]
        )

    def jacobians(self) -> Floats:
        return np.tile(np.diag(1 / np.r_[1, self.spread[:-1]]), (self.n_clusters, 1, 1))

    def curvatures(self) -> Floats:
        return np.tile(self.shrinkage, (self.n_clusters, 1, 1))

    def constraints(self) -> Floats | None:
        return (
            tying(self.n_clusters, np.r_[self.is_shared, False, False])
            if self.is_shared.any()
            else None
        )

    def is_barely_identified(self, rows: Block) -> bool:
        """A mixture of coins is a coin. Only the curve over X can tell them apart."""
        return self.family.link == "logit" and rows.trials.max(initial=1) < 2 * self.n_clusters - 1
