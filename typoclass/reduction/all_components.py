"""The n × n route for more columns than rows (Albers and Gower, §3 and Appendix B).

With X centred and XX′ = UΛU′, the principal coordinates UΛ^½ are the rows turned into the range
of T. A model whose fit turns with the rows is fitted on them, and X′UΛ^-½ turns that fit back.
It takes this route by naming, in `wide_scaling`, its option that standardises the columns.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from typoclass.core.block import Array, Block, Floats
from typoclass.data import Source
from typoclass.data.origins import MemoryOrigin
from typoclass.data.reduced import Reduction
from typoclass.errors import InputError
from typoclass.models import Model
from typoclass.reduction.reading import SetReader
from typoclass.reduction.spectrum import EPSILON, exact

#: Up to this many columns, p × p matrices are cheap.
MAX_COLUMNS = 1_000
#: A direction with less than this part in any weight or profile is rounding error.
NEGLIGIBLE = 1e-12


class StripSums(NamedTuple):
    """What one strip gives: its part of XX′, its rows with no missing value, and its columns."""

    gram: Floats
    finite: Array
    mean: Floats
    deviation: Floats


@dataclass(frozen=True)
class PrincipalCoordinates:
    """The principal coordinates of the first set.

    Attributes
    ----------
    source : the same rows in memory, with the coordinates as their first set
    weights : (rows,) zero for an excluded row
    axes : (rows, coordinates) UΛ^-½
    mean, deviation, scale : (columns,) as in `Reduction`
    """

    source: Source
    weights: Floats
    axes: Floats
    mean: Floats
    deviation: Floats
    scale: Floats


def is_wide(model: Model, source: Source) -> bool:
    """Say whether a fit takes this route."""
    n_columns = len(source.variables.sets[0])
    return bool(getattr(model, "wide_scaling", None)) and n_columns > max(
        source.n_rows, MAX_COLUMNS
    )


def without_scaling(model: Any) -> tuple[Model, bool]:
    """Return the model to fit on coordinates, and whether the columns are standardised first."""
    changes: dict[str, Any] = {model.wide_scaling: False}
    return replace(model, **changes), getattr(model, model.wide_scaling)


def span_of(fit: Any) -> Floats:
    """Return an orthonormal basis (coordinates, r) of the fit's weights, loadings and profiles."""
    weights = np.hstack([getattr(fit, name).to_numpy() for name in fit.weight_tables])
    profiles = [getattr(fit, name).to_numpy().T for name in fit.profile_tables]
    vectors = np.hstack([weights, fit.moments.scatter @ weights, *profiles])
    lengths = np.linalg.norm(vectors, axis=0)
    left, values, _ = np.linalg.svd(vectors / np.where(lengths, lengths, 1), full_matrices=False)
    return np.array(left[:, : max(np.count_nonzero(values > NEGLIGIBLE), 1)], np.float64)


def principal_coordinates(
    reader: SetReader, standardize: bool, location: str | None
) -> PrincipalCoordinates:
    """Read the columns once; or twice, if the first read finds rows to exclude."""
    reader.narrow(location)
    job = reader.job
    source, others = job.source, job.source.without_first_set()
    rest = Block.concatenate(job.runner.fetch(others, range(others.n_blocks)))
    weights = np.where(rest.usable(), rest.row_weights(), 0.0)
    mean, deviation = np.empty((2, len(source.sets[0])))
    while True:
        if (count := np.count_nonzero(weights)) < 2:
            raise InputError(
                f"An analysis needs at least 2 rows, but only {count} of the {source.n_rows:,} "
                "have a weight and all their values; drop or fill the columns with missing values."
            )
        gram, finite = np.zeros((count, count)), np.ones(count, bool)
        for places, strip in reader.by_strips(
            lambda _: partial(_share, weights, standardize), gram.size
        ):
            with np.errstate(over="ignore", invalid="ignore"):  # `exact` refuses these
                gram += strip.gram
            finite &= strip.finite
            mean[places], deviation[places] = strip.mean, strip.deviation
        if finite.all():
            break
        weights[np.flatnonzero(weights)[~finite]] = 0.0

    values, vectors = exact(gram)
    roots = np.sqrt(values)
    coordinates = np.full((source.n_rows, len(roots)), np.nan)
    coordinates[weights > 0] = vectors * roots
    reduced = source.with_coordinates({0: MemoryOrigin(coordinates)})
    scale = _scale(deviation, standardize)
    return PrincipalCoordinates(reduced, weights, vectors / roots, mean, deviation, scale)


def map_back(
    reader: SetReader, principal: PrincipalCoordinates, standardize: bool, span: Floats
) -> Reduction:
    """Read the columns once more, to find the directions `span` among them."""
    basis = np.empty((len(principal.mean), span.shape[1]))
    turn = partial(_turn, principal.weights, standardize, principal.axes @ span)
    for places, part in reader.by_strips(lambda _: turn, 1):
        basis[places] = part
    return Reduction(principal.mean, principal.deviation, principal.scale, basis, span)


def _share(weights: Floats, standardize: bool, values: Floats) -> StripSums:
    values = values[weights > 0]
    finite = np.asarray(np.isfinite(values).all(axis=1))
    if not finite.all():
        values[:] = 0.0  # these sums will be thrown away
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = _centre(values, weights[weights > 0], standardize)
        return StripSums(values @ values.T, finite, mean, deviation)


def _turn(weights: Floats, standardize: bool, axes: Floats, values: Floats) -> Floats:
    values = values[weights > 0]
    _centre(values, weights[weights > 0], standardize)
    return values.T @ axes


def _centre(values: Floats, weights: Floats, standardize: bool) -> tuple[Floats, Floats]:
    """Centre and scale the columns in place, and return their means and deviations."""
    # Measuring from the first row keeps a large offset out of the sums, and a constant exact.
    first, shares = values[0].copy(), weights / weights.sum()
    values -= first
    values -= (shift := shares @ values)
    deviation = np.sqrt(np.einsum("i,ij,ij->j", shares, values, values))
    if (noise := (deviation > 0) & (deviation <= 4 * EPSILON * np.abs(first))).any():
        values[:, noise] = deviation[noise] = 0.0
    if standardize:
        values /= _scale(deviation, standardize)
    return first + shift, deviation


def _scale(deviation: Floats, standardize: bool) -> Floats:
    return np.where((deviation > 0) & standardize, deviation, 1.0)
