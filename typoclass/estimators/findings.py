"""What a fitted estimator says of its clusters: tables, checks, the report and the store."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from typoclass.diagnostics.intervals import Intervals, intervals
from typoclass.diagnostics.structure import Structure, check_structure
from typoclass.estimators.fitted import Fitted
from typoclass.results.output import save_result
from typoclass.storage.locations import Location


class Findings(Fitted):
    """The part of an estimator that reads a result."""

    def tables(self) -> dict[str, Any]:
        """Return the tables of all clusters together, such as `concomitant`, by name."""
        check_is_fitted(self)
        return self._result.tables()

    def check_structure(self, *, n_repeats: int = 3, seed: int | None = None) -> Structure:
        """Ask whether the clusters are more than slices of one cloud.

        The fit is repeated on part of the kept sample, and on Gaussian clouds of the same size
        with the same means and covariances.

        Parameters
        ----------
        n_repeats : int, default 3
            The number of clouds.
        seed : int, optional
            By default, that of the fit.

        Returns
        -------
        Structure
            `real` is the verdict, and `words()` explains it. A later `save` keeps it.
        """
        check_is_fitted(self)
        structure = check_structure(self._result, n_repeats=n_repeats, seed=seed)
        self._result = replace(self._result, structure=structure.to_json())
        return structure

    def intervals(
        self, *, n_resamples: int = 200, confidence: float = 0.95, seed: int | None = None
    ) -> Intervals:
        """Give intervals for each cluster's eigenvalues and loadings, by resampling.

        The kept sample is resampled, by whole groups if it has such, and refitted from these
        clusters.

        Parameters
        ----------
        n_resamples : int, default 200
            The number of refits.
        confidence : float, default 0.95
            The level of each interval.
        seed : int, optional
            By default, that of the fit.

        Returns
        -------
        Intervals
            `eigenvalues` and `loadings` are tables, and `words()` says what they leave out.
        """
        check_is_fitted(self)
        return intervals(self._result, n_resamples=n_resamples, confidence=confidence, seed=seed)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write a result store, which `typoclass.load` and the command line open."""
        check_is_fitted(self)
        save_result(self._result, path, overwrite)

    def report(self, path: Location, *, overwrite: bool = False, check: bool = True) -> None:
        """Write a self-contained HTML report, with the structure check unless `check` is false."""
        from typoclass.report import write_report

        check_is_fitted(self)
        write_report(self._result, path, overwrite=overwrite, check=check)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """In a notebook, a fitted estimator shows its findings in place of its parameters."""
        if not hasattr(self, "_result"):
            diagram: Callable[[], str] = super()._repr_html_
            return diagram
        from typoclass.report import summary_html

        return lambda: summary_html(self._result)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "_result"):
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
