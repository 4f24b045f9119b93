"""A mixture's parameters, and their estimates from a pass's statistics: the M-step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import e, inf, log, pi
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Block, Floats
from typoclass.core.moments import RESOLUTION, Moments, pool
from typoclass.core.settings import Settings
from typoclass.criteria.costs import triangular
from typoclass.criteria.mixture.densities import Densities
from typoclass.criteria.mixture.layout import Layout, Scales
from typoclass.criteria.mixture.statistics import Statistics
from typoclass.criteria.mixture.units import by_units
from typoclass.models import LocalFit, Model, Study

#: The range of an estimated ν, where it begins, and the most that one step changes 1/ν.
DEGREES, FIRST_DEGREES, TAIL_STEP = (3.0, 1000.0), 25.0, 0.1
#: The most that one step changes a logit.
LOGIT_STEP = 2.0
#: Added to each variance, as a share of its column's, so that no cluster is ever singular.
RIDGE = 1e-9
#: The least share of the noise, so that it can still take rows like none in the sample.
LEAST_NOISE = 1e-7
#: The rows that the prior weighs by default, for each coordinate.
PRIOR_ROWS = 2
#: A blur under this share of the variances is left out.
LEAST_BLUR = 1e-4
#: The weight of even shares in a cluster's shares of the classes.
CLASS_PRIOR = 1e-3


class Options(NamedTuple):
    """The settings of a mixture, with "auto" settled.

    Attributes
    ----------
    degrees : ν, infinite for Gaussians, or None to estimate it
    prior : the weight of the pooled covariance in each cluster's
    noise : whether there is a noise component
    yields : whether the prior gives way to a cluster that is plainly unlike the others
    """

    degrees: float | None
    prior: float
    noise: bool
    yields: bool = False

    @classmethod
    def of(cls, settings: Settings, layout: Layout) -> "Options":
        """With one cluster, "auto" is the classical analysis."""
        several, tails, prior = settings.n_clusters > 1, settings.tails, settings.prior
        named = {"auto": None if several else inf, "normal": inf}
        return cls(
            named[tails] if isinstance(tails, str) else float(tails),
            float(PRIOR_ROWS * len(layout.random) * several if prior == "auto" else prior),
            settings.trims,
            prior == "auto",
        )

    def scales(self, layout: Layout, sample: Block, k: int) -> Scales:
        """Measure the sample. With a prior, few rows for their columns get a further blur.

        That is what shrinking the prior's target to its diagonal, by r / (n + r), would add to a
        cluster of average size that has half the variance. As a blur it favours no size.
        """
        n, r = max(sample.row_weights().sum(), len(sample)), len(layout.random)
        share = self.yields * self.prior / (n / k + self.prior) * r / (n + r) / 2
        return Scales.of(layout, sample, self.prior > 0, share * (share > LEAST_BLUR))


class Parameters(NamedTuple):
    """With r random and g given coordinates:

    Attributes
    ----------
    shares : (k + 1,) the last being the noise's
    means : (k, r + g)
    covariances : (k, r, r) given the others; under Student's t, the scale matrices
    slopes : (k, r, g)
    given : (k, g, g) the covariances of the given coordinates
    logits : (k, terms) if rows have a context, what takes the place of the shares
    tails : () 1/ν
    target : (r, r) what the prior shrinks each covariance to
    """

    shares: Floats
    means: Floats
    covariances: Floats
    slopes: Floats
    given: Floats
    logits: Floats
    tails: Floats
    target: Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """k densities with their shares.

    Each is a `model`'s, fitted within `study`, or without one has an unconstrained covariance.
    """

    layout: Layout
    scales: Scales
    options: Options
    parameters: Parameters
    model: Model | None = None
    study: Study | None = None

    def __post_init__(self) -> None:
        # Products round by the order in memory, and a resumed fit must round as the first did.
        ordered = Parameters._make(np.asarray(each, order="C") for each in self.parameters)
        object.__setattr__(self, "parameters", ordered)

    @classmethod
    def of(cls, layout: Layout, scales: Scales, options: Options, found: Statistics) -> "Mixture":
        """Begin from the statistics of some first clusters."""
        r = len(layout.random)
        tails = np.array(1 / (options.degrees or FIRST_DEGREES))
        blank = Parameters._make([*[np.empty(0)] * 6, tails, np.zeros((r, r))])
        return cls(layout, scales, options, blank).refitted(found, safe=True, adapt=True)

    def under(self, model: Model, study: Study) -> "Mixture":
        """Take the densities from a model, whose view of all rows is fixed as the present one."""
        pooled = pool(self.moments(self.parameters))
        return replace(self, model=model, study=replace(study, pooled=pooled))

    def refitted(self, found: Statistics, safe: bool = False, adapt: bool = False) -> "Mixture":
        """Return the mixture that these statistics give.

        A `safe` step is plain EM, which cannot raise the objective; it leaves ν alone. With `adapt`
        the prior's target follows the clusters, and so the objective changes.
        """
        old, prior, random = self.parameters, self.options.prior, self.layout.random
        new, sizes, pulls = self._estimates(found)
        scatters = (new.covariances + self.scales.jitter) * pulls[:, None, None]
        target, r = old.target, len(random)
        ridge = np.diag(
            (RIDGE * self.scales.spread**2 + (4 * RESOLUTION * self.scales.centre) ** 2)[random]
        )
        if adapt:
            target = scatters.sum(axis=0) / sizes.sum()
            target += ridge
        rows = np.full(len(sizes), prior)
        if self.options.yields and old.shares.size:
            rows /= 1 + self._penalties / self._unconstrained_parameters
        covariances = (scatters + rows[:, None, None] * target) / (sizes + rows)[:, None, None]
        tails = old.tails
        if not safe and tails > 0:
            # Plain EM finds the scale of Student's t slowly. Freeing the scale of u mends that
            # (Liu, Rubin and Wu, 1998); with the prior, it solves a quadratic.
            a, b, c = rows * self._distances_to_target, sizes / tails - rows * r, pulls / tails
            covariances *= ((b + np.sqrt(b * b + 4 * a * c)) / (2 * c)).clip(0.5, 2)[:, None, None]
            if self.options.degrees is None and found.curvature > 0:
                step = min(max(-found.slope / found.curvature, -TAIL_STEP), TAIL_STEP)
                tails = np.clip(tails + step, 1 / DEGREES[1], 1 / DEGREES[0])
        covariances += ridge
        covariances[:, range(r), range(r)] *= 1 + 1e-12
        new = new._replace(logits=self._logits(found, sizes, safe))
        parameters = new._replace(covariances=covariances, tails=np.asarray(tails), target=target)
        return replace(self, parameters=parameters)

    def _logits(self, found: Statistics, sizes: Floats, safe: bool) -> Floats:
        """The shares of units, or with concomitants one of Newton's steps, which is not `safe`."""
        logits, counted = self.parameters.logits, found.claims.any()
        if found.claims.shape[1] < 2 or not counted or not logits.size:
            sizes = np.maximum(found.claims[:, 0], 1e-12 * found.weight) if counted else sizes
            return np.outer(np.log(sizes / sizes.sum()), np.arange(found.claims.shape[1]) == 0)
        if safe:
            return logits
        hessian = found.hessian.reshape(logits.size, -1)
        gradient = (found.claims - found.expected).ravel()
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0].reshape(logits.shape)
        return np.asarray(logits + step / max(np.abs(step).max() / LOGIT_STEP, 1.0))

    def _estimates(self, found: Statistics) -> tuple[Parameters, Floats, Floats]:
        """Return estimates with no prior or floor, and the clusters' sizes and sums of pulls."""
        layout, tiny = self.layout, 1e-12 * found.weight
        sizes = np.maximum(found.sizes.sum(axis=0), tiny)
        pulls = np.maximum(found.products[:, -1, -1], tiny)
        products = found.products / pulls[:, None, None]
        shifts = products[:, -1, :-1]
        means = found.origins + shifts
        covariances = products[:, :-1, :-1] - shifts[:, :, None] * shifts[:, None]
        slopes = given = np.empty((len(means), 0, 0))
        if layout.given.any():
            random, others = layout.random, np.flatnonzero(layout.given)
            given, cross = (
                covariances[:, others][:, :, others],
                covariances[:, random][:, :, others],
            )
            slopes = cross @ inverses(given, self.scales.spread[others])
            covariances = covariances[:, random][:, :, random] - slopes @ cross.mT
            covariances = (covariances + covariances.mT) / 2
        if layout.by_class:  # a class's share counts its rows by membership, and not by pull
            classes = np.maximum(found.sizes[1:].T, 0) / sizes[:, None]
            means[:, random] += (slopes @ (classes - means[:, others])[:, :, None])[:, :, 0]
            means[:, others] = classes
        noise = max(found.noise / found.weight, LEAST_NOISE) if self.options.noise else 0.0
        shares = np.append(sizes / sizes.sum() * (1 - noise), noise)
        old = self.parameters
        return (
            Parameters(
                shares, means, covariances, slopes, given, old.logits, old.tails, old.target
            ),
            sizes,
            pulls,
        )

    def moments(self, parameters: Parameters) -> list[Moments]:
        """Return the moments of clusters with these parameters, whose shares are their weights."""
        layout, found = self.layout, []
        for i, (mean, covariance) in enumerate(
            zip(parameters.means, parameters.covariances, strict=True)
        ):
            if layout.given.any():
                given, shares = parameters.given[i], mean[layout.given]
                if layout.by_class:
                    given = np.diag(shares) - np.outer(shares, shares)
                carry = np.eye(len(mean))[:, layout.given]
                carry[layout.random] = parameters.slopes[i]
                own, covariance = covariance, carry @ given @ carry.T
                covariance[np.ix_(layout.random, layout.random)] += own
            size = float(parameters.shares[i])
            found.append(layout.moments(max(round(size), 1), size, mean, covariance))
        return found

    def observed(self, found: Statistics) -> list[Moments]:
        """Return each cluster's moments as its rows give them, with no prior or floor."""
        parameters, sizes, _ = self._estimates(found)
        moments = self.moments(parameters._replace(shares=sizes))
        counts = found.tally[:, 0].round().tolist()
        return [replace(m, rows=max(int(n), 1)) for m, n in zip(moments, counts, strict=True)]

    @cached_property
    def fits(self) -> tuple[LocalFit, ...]:
        """The model's fits of the shrunk covariances, which give the densities."""
        assert self.model is not None and self.study is not None
        return tuple(self.model.fit(each, self.study) for each in self.moments(self.parameters))

    @cached_property
    def densities(self) -> Densities:
        """Raises LinAlgError if a covariance is not positive definite."""
        layout, parameters = self.layout, self.parameters
        origins, forms, class_costs, paid = (
            self._of_model() if self.model else self._unconstrained()
        )
        own = forms[:, :, layout.random] if layout.given.any() else forms
        log_dets = -2 * np.linalg.slogdet(own).logabsdet
        penalties = np.array([((own @ self.scales.jitter) * own).sum(axis=(1, 2)), 0 * log_dets])
        if paid is not None and layout.by_class:
            penalties[1] = np.maximum(paid - log_dets, 0.0)
        elif paid is not None and self.fits[0].ridged:
            penalties[1] = paid - [fit.gaussian().objective for fit in self.fits]
        *shares, noise = parameters.shares
        constants = class_costs + log_dets + penalties[1] - 2 * np.log(shares)
        degrees = 1 / float(parameters.tails) if parameters.tails else inf
        noise_cost = -2 * log(noise) if noise else inf
        parts = layout, self.scales, origins, forms, constants, penalties, degrees, noise_cost
        return (
            by_units(Densities(*parts), parameters.shares, parameters.logits)
            if layout.n_terms
            else Densities(*parts)
        )

    def _unconstrained(self) -> tuple[Floats, Floats, Floats, None]:
        layout, parameters = self.layout, self.parameters
        forms = np.tril(np.linalg.inv(np.linalg.cholesky(parameters.covariances)))
        class_costs = np.zeros((1, len(forms)))
        if layout.given.any():
            own, forms = forms, np.zeros((*forms.shape[:2], len(layout.given)))
            forms[:, :, layout.random], forms[:, :, layout.given] = own, -own @ parameters.slopes
        if layout.by_class:
            later = parameters.means[:, layout.given].T
            shares = np.maximum(np.vstack([1 - later.sum(axis=0), later]), 0)
            class_costs = -2 * np.log((shares + CLASS_PRIOR / len(shares)) / (1 + CLASS_PRIOR))
        return parameters.means, forms, class_costs, None

    def _of_model(self) -> tuple[Floats, Floats, Floats, Floats]:
        layout, (base, matrix) = self.layout, self.layout.expansion
        gaussians = [fit.gaussian() for fit in self.fits]
        if any(each.weights.shape[1] != len(layout.random) for each in gaussians):
            raise np.linalg.LinAlgError("A density has lost a dimension.")
        weights = np.array([each.weights for each in gaussians])
        forms, origins = (matrix @ weights).mT, self.parameters.means.copy()
        gaps = base + origins @ matrix - np.array([each.origin for each in gaussians])
        at_means = weights.mT @ gaps[:, :, None]
        origins[:, layout.random] -= np.linalg.solve(forms[:, :, layout.random], at_means)[:, :, 0]
        class_costs = np.zeros((1, len(forms)))
        if layout.by_class:
            class_costs = np.array([each.category_costs for each in gaussians]).T
        paid = np.array([each.log_det for each in gaussians])
        return origins, triangular(forms, forms.shape[2])[:, : forms.shape[1]], class_costs, paid

    @cached_property
    def _own_forms(self) -> Floats:
        return self.densities.forms[:, :, self.layout.random]

    @cached_property
    def _distances_to_target(self) -> Floats:
        """tr(Σᵢ⁻¹ Ψ) for each cluster."""
        forms = self._own_forms
        return np.asarray(((forms @ self.parameters.target) * forms).sum(axis=(1, 2)))

    @cached_property
    def _log_dets(self) -> Floats:
        return np.asarray(-2 * np.linalg.slogdet(self._own_forms).logabsdet)

    @cached_property
    def _penalties(self) -> Floats:
        """The prior's weight times 2 KL(target ‖ cluster), for each cluster."""
        if not self.options.prior:
            return 0 * self._log_dets
        log_ratios = self._log_dets - np.linalg.slogdet(self.parameters.target).logabsdet
        excess = log_ratios + self._distances_to_target - len(self.layout.random)
        return np.asarray(self.options.prior * excess)

    @property
    def penalty(self) -> float:
        """What the prior adds to the deviance.

        One that `yields` turns a cluster's penalty D into a log(1 + D/a), for a parameters. That
        is as if its weight were estimated too, and a cluster unlike the others is hardly shrunk.
        """
        penalties, a = self._penalties, self._unconstrained_parameters
        return float((a * np.log1p(penalties / a) if self.options.yields else penalties).sum())

    @property
    def _unconstrained_parameters(self) -> int:
        r = len(self.layout.random)
        return r * (r + 3) // 2 + r * int(self.layout.given.sum()) + self.layout.n_classes - 1

    @property
    def holds_noise(self) -> bool:
        """Whether a cluster describes its rows no better than a flat box around all rows would."""
        r = len(self.layout.random)
        extent = np.maximum(self.scales.extent, 2 * self.scales.spread)  # a constant has none
        box = 2 * np.log(extent[self.layout.random]).sum()
        return self.options.noise and bool(self._log_dets.max() + r * log(2 * pi * e) > box)

    @property
    def is_classical(self) -> bool:
        """Whether this is one plain Gaussian, which one pass over complete rows settles."""
        plain = self.options[:3] == (inf, 0, False) and not self.densities.penalties.any()
        return plain and len(self.parameters.means) == 1

    @property
    def n_parameters(self) -> int:
        k, each = len(self.parameters.means), self._unconstrained_parameters
        own = sum(fit.n_parameters for fit in self.fits) if self.model else k * each
        return int(
            own
            + (k - 1) * max(self.layout.n_terms, 1)
            + self.options.noise
            + (self.options.degrees is None)
        )

    def reordered(self, order: Sequence[int]) -> "Mixture":
        """Return the same mixture with its clusters in this order."""
        shares, *by_cluster, tails, target = self.parameters
        arrays = (each[list(order)] for each in by_cluster)
        return replace(
            self, parameters=Parameters._make([shares[[*order, -1]], *arrays, tails, target])
        )

    def vector(self) -> Floats:
        """Return the parameters as one vector, each in about the unit of its standard error."""
        return np.concatenate(
            [(a / u).ravel() for a, u in zip(self.parameters, self._units(), strict=True)]
        )

    def at(self, vector: Floats) -> "Mixture | None":
        """Return the mixture with these parameters, if there is one."""
        cuts = np.cumsum([each.size for each in self.parameters])[:-1]
        parts = zip(np.split(vector, cuts), self.parameters, self._units(), strict=True)
        new = Parameters(*(np.asarray(part.reshape(old.shape) * unit) for part, old, unit in parts))
        old, shares = self.parameters, new.shares
        shares[-1] = max(shares[-1], old.shares[-1] / 2)
        if self.options.degrees is None:
            new = new._replace(tails=np.asarray(new.tails.clip(1 / DEGREES[1], 1 / DEGREES[0])))
        else:
            new = new._replace(tails=old.tails)
        mixture = replace(self, parameters=new._replace(shares=shares / shares.sum()))
        return mixture if (shares[:-1] > 0).all() and mixture.is_sound() else None

    def is_sound(self) -> bool:
        try:
            np.linalg.cholesky(self.parameters.covariances)
            return bool(np.isfinite(self.densities.constants).all())
        except np.linalg.LinAlgError:
            return False

    def _units(self) -> tuple[float | Floats, ...]:
        spread = self.scales.spread
        own, given = spread[self.layout.random], spread[self.layout.given]
        square, slopes = np.outer(own, own), np.outer(own, 1 / given) if len(given) else 1.0
        return 1.0, spread, square, slopes, np.outer(given, given), 1.0, 1.0, square


def inverses(covariances: Floats, spread: Floats) -> Floats:
    """Return generalised inverses, whose rank does not depend on the units."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    varying = variances > 1e-14 * spread**2
    scale = varying / np.sqrt(np.where(varying, variances, 1.0))
    outer = scale[:, :, None] * scale[:, None]
    return np.asarray(outer * np.linalg.pinv(covariances * outer, 1e-12, hermitian=True))
