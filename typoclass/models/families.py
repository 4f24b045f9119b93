"""The families of generalised linear models. Each is a few formulas in the linear predictor η."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from typoclass.core.block import Array, Floats

#: No linear predictor goes beyond this, so that means and their squares stay finite.
MAX_LINEAR_PREDICTOR = 150.0


class Outcomes(NamedTuple):
    """Rows under one or several fits. The arrays broadcast to (fits, rows).

    Attributes
    ----------
    y, trials : (rows,)
    eta, mean : the linear predictor, and the mean of one trial
    dispersion : (fits, 1) its logarithm
    """

    y: Floats
    trials: Any
    eta: Floats
    mean: Floats
    dispersion: Floats


class Family(ABC):
    """By default y is a count, and the link is the logarithm."""

    name: ClassVar[str]
    #: What the exponential of a coefficient is.
    ratio: ClassVar[str] = "rate_ratio"
    link: ClassVar[str] = "log"
    has_dispersion: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    needs: ClassVar[str] = "counts: whole numbers from 0 up"

    def at(self, y: Floats, trials: Any, eta: Floats, dispersion: Floats) -> Outcomes:
        eta = eta.clip(-MAX_LINEAR_PREDICTOR, MAX_LINEAR_PREDICTOR)
        return Outcomes(y, trials, eta, self.mean(eta), dispersion)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_LINEAR_PREDICTOR))

    def linear(self, y: Floats, trials: Any) -> Floats:
        """Return the link of y, which is first moved off any bound."""
        return np.log(y + 0.5)

    def is_wrong(self, y: Floats, trials: Any) -> Array:
        return np.asarray((y < 0) | (y != np.rint(y)))

    @abstractmethod
    def log_density(self, at: Outcomes) -> Floats: ...

    @abstractmethod
    def derivatives(self, at: Outcomes) -> tuple[Floats, Floats]:
        """Return the log-density's slope in η, and minus its curvature."""

    @abstractmethod
    def information(self, at: Outcomes) -> Floats:
        """Return the expectation of that curvature."""

    def of_dispersion(self, at: Outcomes) -> tuple[Floats, Floats, Floats]:
        """Return the slope in the log-dispersion, and minus its derivatives in that and in η."""
        raise NotImplementedError

    @abstractmethod
    def tails(self, at: Outcomes) -> tuple[Floats, Floats]:
        """Return P(Y ≤ y) and P(Y > y), for y from 0 up."""


def _by_value(function: Any, y: Floats) -> Floats:
    """Apply a dear function of counts once to each value, if they are few."""
    if not len(y) or (top := y.max()) >= len(y):
        return np.asarray(function(y))
    return np.asarray(function(np.arange(top + 1)).take(y.astype(np.intp), axis=-1))


def _log_factorials(y: Floats) -> Floats:
    from scipy.special import gammaln

    return _by_value(lambda counts: gammaln(counts + 1), y)


class Poisson(Family):
    name = "poisson"

    def log_density(self, at: Outcomes) -> Floats:
        return at.y * at.eta - at.mean - _log_factorials(at.y)

    def derivatives(self, at: Outcomes) -> tuple[Floats, Floats]:
        return at.y - at.mean, at.mean

    def information(self, at: Outcomes) -> Floats:
        return at.mean

    def tails(self, at: Outcomes) -> tuple[Floats, Floats]:
        from scipy.special import gammainc, gammaincc

        return gammaincc(at.y + 1, at.mean), gammainc(at.y + 1, at.mean)


class NegativeBinomial(Family):
    """The variance is μ + αμ², where α is the dispersion. The formulas have θ = 1/α."""

    name = "negbin"
    has_dispersion = True

    def log_density(self, at: Outcomes) -> Floats:
        from scipy.special import gammaln

        theta = np.exp(-at.dispersion)
        ways = _by_value(lambda y: gammaln(y + theta) - gammaln(theta) - gammaln(y + 1), at.y)
        return ways + at.y * (at.eta + at.dispersion) - (at.y + theta) * np.log1p(at.mean / theta)

    def derivatives(self, at: Outcomes) -> tuple[Floats, Floats]:
        alpha = np.exp(at.dispersion)
        shrunk = 1 / (1 + alpha * at.mean)
        return (at.y - at.mean) * shrunk, (1 + alpha * at.y) * at.mean * shrunk**2

    def information(self, at: Outcomes) -> Floats:
        return at.mean / (1 + np.exp(at.dispersion) * at.mean)

    def of_dispersion(self, at: Outcomes) -> tuple[Floats, Floats, Floats]:
        from scipy.special import digamma, zeta

        theta = np.exp(-at.dispersion)
        first = _by_value(lambda y: digamma(y + theta) - digamma(theta), at.y)
        second = _by_value(lambda y: zeta(2, y + theta) - zeta(2, theta), at.y)
        inverse = 1 / (theta + at.mean)
        excess, part = (at.y - at.mean) * inverse, at.mean * inverse
        score = theta * (np.log1p(at.mean / theta) + excess - first)
        return (
            score,
            score - theta**2 * (second + excess * inverse) - theta * part,
            theta * excess * part,
        )

    def tails(self, at: Outcomes) -> tuple[Floats, Floats]:
        from scipy.special import betainc

        theta = np.exp(-at.dispersion)
        total = theta + at.mean
        return betainc(theta, at.y + 1, theta / total), betainc(at.y + 1, theta, at.mean / total)


class Binomial(Family):
    name = "binomial"
    ratio, link = "odds_ratio", "logit"
    needs = "0 or 1, two words, or successes that are no more than `trials`"

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, MAX_LINEAR_PREDICTOR))))

    def linear(self, y: Floats, trials: Any) -> Floats:
        return np.asarray(np.log((y + 0.5) / (trials - y + 0.5)))

    def is_wrong(self, y: Floats, trials: Any) -> Array:
        return np.asarray(super().is_wrong(y, trials) | (y > trials))

    def log_density(self, at: Outcomes) -> Floats:
        softplus = np.maximum(at.eta, 0) + np.log1p(np.exp(-np.abs(at.eta)))
        logs = at.y * at.eta - at.trials * softplus
        if np.ndim(at.trials):
            logs += (
                _log_factorials(at.trials)
                - _log_factorials(at.y)
                - _log_factorials(at.trials - at.y)
            )
        return np.asarray(logs)

    def derivatives(self, at: Outcomes) -> tuple[Floats, Floats]:
        return at.y - at.trials * at.mean, self.information(at)

    def information(self, at: Outcomes) -> Floats:
        return np.asarray(at.trials * at.mean * (1 - at.mean))

    def tails(self, at: Outcomes) -> tuple[Floats, Floats]:
        from scipy.special import betainc

        rest, is_all = np.maximum(at.trials - at.y, 1), at.y >= at.trials
        below, above = betainc(rest, at.y + 1, self.mean(-at.eta)), betainc(at.y + 1, rest, at.mean)
        return np.where(is_all, 1.0, below), np.where(is_all, 0.0, above)


class Gamma(Family):
    """The variance is φμ², where φ is the dispersion. The formulas have the shape ν = 1/φ."""

    name = "gamma"
    ratio = "mean_ratio"
    has_dispersion, is_discrete = True, False
    needs = "amounts above 0 (for zeros too, add `zero_inflated=True`)"

    def linear(self, y: Floats, trials: Any) -> Floats:
        return np.asarray(np.log(np.maximum(y, y.min(initial=1.0, where=y > 0) / 2)))

    def is_wrong(self, y: Floats, trials: Any) -> Array:
        return y <= 0

    def log_density(self, at: Outcomes) -> Floats:
        from scipy.special import gammaln

        shape, logs = np.exp(-at.dispersion), np.log(np.maximum(at.y, 1e-300))
        density = shape * (logs - at.eta - at.dispersion - at.y / at.mean) - gammaln(shape) - logs
        return np.asarray(np.where(at.y > 0, density, -np.inf))

    def derivatives(self, at: Outcomes) -> tuple[Floats, Floats]:
        shape, ratio = np.exp(-at.dispersion), at.y / at.mean
        return shape * (ratio - 1), shape * ratio

    def information(self, at: Outcomes) -> Floats:
        return np.asarray(np.exp(-at.dispersion) + 0 * at.mean)

    def of_dispersion(self, at: Outcomes) -> tuple[Floats, Floats, Floats]:
        from scipy.special import digamma, zeta

        shape, ratio = np.exp(-at.dispersion), at.y / at.mean
        logs = np.log(np.maximum(at.y, 1e-300)) - at.eta
        score = shape * (ratio - 1 - logs + at.dispersion + digamma(shape))
        return score, score + shape * (shape * zeta(2, shape) - 1), shape * (ratio - 1)

    def tails(self, at: Outcomes) -> tuple[Floats, Floats]:
        from scipy.special import gammainc, gammaincc

        shape = np.exp(-at.dispersion)
        return gammainc(shape, shape * at.y / at.mean), gammaincc(shape, shape * at.y / at.mean)


FAMILIES = {each.name: each for each in (Poisson(), NegativeBinomial(), Binomial(), Gamma())}
