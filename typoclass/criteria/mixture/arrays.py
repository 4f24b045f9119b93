"""A mixture as named arrays, which results and checkpoints store."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from typoclass.core.block import Array
from typoclass.core.moments import Moments
from typoclass.criteria.mixture.estimation import Mixture, Options, Parameters
from typoclass.criteria.mixture.layout import Layout, Scales
from typoclass.criteria.mixture.statistics import Statistics
from typoclass.models import Model, Study


def to_arrays(mixture: Mixture, found: Statistics | None = None) -> dict[str, Array]:
    """Return all that `from_arrays` needs, as arrays of numbers with at least one dimension."""
    degrees, *others = mixture.options
    options = [np.nan if degrees is None else degrees, *others, mixture.layout.by_class]
    arrays: dict[str, Any] = {"options": options, "is_given": mixture.layout.given}
    arrays |= vars(mixture.scales) | mixture.parameters._asdict()
    if mixture.study:
        arrays |= {
            f"pooled_{f.name}": getattr(mixture.study.pooled, f.name) for f in fields(Moments)
        }
    if found:
        arrays |= {f"found_{name}": value for name, value in found._asdict().items()}
    return {name: np.atleast_1d(value) for name, value in arrays.items()}


def from_arrays(
    arrays: Mapping[str, Array], model: Model, study: Study
) -> tuple[Mixture, Statistics | None]:
    """Rebuild a mixture of this model, and its statistics if they were kept."""

    def taken(prefix: str, names: Iterable[str], single: Iterable[str] = ()) -> list[Any]:
        return [arrays[prefix + n].item() if n in single else arrays[prefix + n] for n in names]

    degrees, prior, noise, yields, by_class = arrays["options"].tolist()
    mixture = Mixture(
        Layout(study.variables, arrays["is_given"].astype(bool), bool(by_class)),
        Scales(*taken("", (f.name for f in fields(Scales)))),
        Options(None if np.isnan(degrees) else degrees, prior, bool(noise), bool(yields)),
        Parameters(*taken("", Parameters._fields))._replace(tails=arrays["tails"].reshape(())),
    )
    if "pooled_rows" in arrays:
        pooled = Moments(*taken("pooled_", (f.name for f in fields(Moments)), ("rows", "weight")))
        pooled = replace(pooled, rows=int(pooled.rows))
        mixture = replace(mixture, model=model, study=replace(study, pooled=pooled))
    if "found_origins" not in arrays:
        return mixture, None
    return mixture, Statistics(*taken("found_", Statistics._fields, Statistics._fields[7:]))
