"""What the settings ask of Student's t."""

from dataclasses import dataclass
from math import inf

from typoclass.core.settings import Settings
from typoclass.mixture.layout import Layout
from typoclass.mixture.parts import Stored

#: The rows that the prior weighs by default, for each coordinate.
PRIOR_ROWS = 2


@dataclass(frozen=True)
class Options(Stored, kind="student options"):
    """The settings, with "auto" settled.

    Attributes
    ----------
    degrees : ν, infinite for Gaussians, or None to estimate it
    prior : the weight of the pooled covariance in each cluster's
    yields : whether the prior gives way to a cluster that is plainly unlike the others
    common_slopes : whether a joint density's clusters share each set's regression on those before
    shared : the given columns whose slopes the clusters share
    single : whether rows may be computed on in float32
    """

    degrees: float | None
    prior: float
    yields: bool = False
    covariance_type: str = "full"
    common_slopes: bool = False
    shared: tuple[str, ...] = ()
    single: bool = False

    @classmethod
    def of(cls, settings: Settings, layout: Layout, covariance_type: str) -> "Options":
        """With one cluster, "auto" is the classical analysis."""
        several, tails, prior = settings.n_clusters > 1, settings.tails, settings.prior
        named = {"auto": None if several else inf, "normal": inf}
        return cls(
            named[tails] if isinstance(tails, str) else float(tails),
            float(PRIOR_ROWS * len(layout.random) * several if prior == "auto" else prior),
            prior == "auto",
            covariance_type,
        )
