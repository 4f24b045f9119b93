"""The outcome of a fit under a hard criterion that kept its outliers out of the clusters."""

from dataclasses import dataclass

from typoclass.core.block import Array, Floats
from typoclass.mixture import Mixture
from typoclass.results.result import Result


@dataclass(frozen=True, kw_only=True)
class TrimmedResult(Result):
    """The moments leave the outliers out, but the clusters' sizes count them.

    Attributes
    ----------
    fence : the mixture that tells the outliers
    trimmed : (k, 2) the number and the weight of the outliers nearest each cluster
    """

    fence: Mixture
    trimmed: Array

    @property
    def outlier_model(self) -> Mixture:
        return self.fence

    @property
    def n_outliers(self) -> int:
        return int(self.trimmed[:, 0].sum())

    def _label_totals(self) -> Floats:
        return super()._label_totals() + self.trimmed
