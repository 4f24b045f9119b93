"""What a fitted estimator does with its result: check it, show it and store it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from typoclass.diagnostics.structure import Structure, check_structure
from typoclass.results.output import save_result
from typoclass.results.result import Result
from typoclass.storage import stores


class Findings(BaseEstimator):
    _result: Result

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

    def save(self, path: stores.Location, *, overwrite: bool = False) -> None:
        """Write a result store, which `typoclass.load` and the command line open."""
        check_is_fitted(self)
        save_result(self._result, path, overwrite)

    def report(self, path: stores.Location, *, overwrite: bool = False, check: bool = True) -> None:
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
