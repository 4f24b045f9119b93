"""From what the user passes to the analysis, and the rows, that a plot shows."""

import os
from numbers import Integral
from typing import TYPE_CHECKING, TypeAlias

from typoclass.core.block import Block
from typoclass.core.variables import Category
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.models.lda import LDA
from typoclass.results.result import Result
from typoclass.results.store import read_result

if TYPE_CHECKING:
    from typoclass.estimators.base import Typological

Fitted: TypeAlias = "Typological | Result | str | os.PathLike[str]"


def result_of(fit: Fitted) -> Result:
    if isinstance(fit, str | os.PathLike):
        return read_result(fit)
    result = getattr(fit, "_result", fit)
    if not isinstance(result, Result):
        raise InputError(
            f"A plot needs a fitted estimator or a result's path, and this {type(fit).__name__} "
            "is neither; call fit first."
        )
    return result


def analysis(result: Result, cluster: int | None) -> LocalFit:
    if cluster is None:
        return result.global_fit
    k = len(result.moments)
    if not isinstance(cluster, Integral) or not 0 <= cluster < k:
        raise InputError(
            f"There is no cluster {cluster!r}; give one from 0 to {k - 1}, or None for all rows."
        )
    return result.fits[cluster]


def heading(cluster: int | None) -> str:
    return "All rows" if cluster is None else f"Cluster {cluster}"


def sampled(result: Result, cluster: int | None) -> Block | None:
    """Return the sampled rows of one cluster or of all, if the result kept any."""
    sample = result.sample
    if sample is None:
        return None
    if cluster is None:
        return sample.block
    rows = (sample.labels == cluster).nonzero()[0]
    return sample.block.take(rows) if rows.size else None


def classes_of(result: Result) -> tuple[Category, ...]:
    """Return the classes of a discriminant model; other models have none."""
    discriminant = isinstance(result.model, LDA)
    return (result.study.variables.sets[1][0].categories or ()) if discriminant else ()


def refusal(plot: str, needs: str, result: Result) -> InputError:
    return InputError(
        f"{plot} needs {needs}, which this {result.model.name!r} result lacks; "
        "plots.applicable(fit) lists the plots that it has."
    )
