"""The stored form of a result, in a Zarr group or a pickle. See docs/reference/formats.md.

`to_stored` and `from_stored` define the form. A new field goes in both, and `from_stored` gives
it a default for what was stored without it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from typoclass.core.block import Array, Block
from typoclass.core.moments import Moments
from typoclass.core.settings import Settings
from typoclass.core.variables import Context, Variable, Variables
from typoclass.data.coordinates import Coordinate
from typoclass.data.folding import RowShape
from typoclass.data.gridded import Grids
from typoclass.data.reduced import ReducedSet, Reduction
from typoclass.data.row_times import Times, of_coordinates
from typoclass.engine.local_optima import Starts
from typoclass.engine.sample import Sample
from typoclass.errors import InputError
from typoclass.mixture.format_2 import migrated
from typoclass.mixture.parts import from_form, to_form
from typoclass.models import Model, Study
from typoclass.models.entry_points import BUILT_IN
from typoclass.models.registry import make_model
from typoclass.reduction.observed import Observed
from typoclass.results.description import Description
from typoclass.results.embeddings import Embedding
from typoclass.results.labels import StoredLabels
from typoclass.results.result import Result
from typoclass.results.soft_result import SoftResult
from typoclass.results.times import TIMES, StoredTimes
from typoclass.results.trimmed_result import TrimmedResult
from typoclass.results.uncertainty import Uncertainty
from typoclass.version import __version__

FORMAT_VERSION = 3
#: The dimensions of each field of Moments, in order, after the cluster.
MOMENTS = {
    "rows": (),
    "weight": (),
    "mean": ("numeric",),
    "scatter": ("numeric", "numeric_2"),
    "counts": ("category",),
    "sums": ("category", "numeric"),
    "pairs": ("paired", "paired_2"),
    "peak": ("feature",),
}
#: The dimensions of each field of Reduction, in order.
REDUCTION = {
    "mean": ("variable",),
    "deviation": ("variable",),
    "scale": ("variable",),
    "basis": ("variable", "direction"),
    "span": ("coordinate", "direction"),
    "shares": ("share",),
}
#: And of each field of Observed. The last fit is that of all rows.
OBSERVED = {
    "weights": ("fit", "variable"),
    "means": ("fit", "variable"),
    "deviations": ("fit", "variable"),
    "loadings": ("fit", "variable", "axis"),
    "axes": ("fit", "coordinate", "axis"),
}
NAMES = "names"
#: The many small arrays of a mixture, end to end. The attribute "mixture" has their shapes.
MIXTURE = "mixture/values"
SAMPLE = {
    "values": ("row", "numeric"),
    "codes": ("row", "categorical"),
    "weights": ("weighted_row",),
    "labels": ("row",),
}
#: What a sample holds too, if the rows have a context.
CONTEXT = {"groups": ("grouped_row",), "concomitants": ("concomitant_row", "term")}
#: And if the context names such a column, by its name there.
NAMED = {"offsets": "offset", "trials": "trials", "series": "sequence"}
#: The sampled rows' flat places in the input, if the attribute "positions" says so.
POSITIONS = "sample/positions"
#: Their keys, if they were drawn by their weights.
KEYS = "sample/keys"
#: The first row of each series, if there is a `sequence`.
STARTS = "series/starts"
#: The dimensions of every array in the stored form, by its path.
DIMENSIONS = {
    **{f"{g}/{k}": ("cluster", *v) for g in ("moments", "pooled") for k, v in MOMENTS.items()},
    **{f"sample/{field}": dimensions for field, dimensions in SAMPLE.items()},
    **{f"wide/{field}": dimensions for field, dimensions in REDUCTION.items()},
    **{f"wide/observed_{field}": dimensions for field, dimensions in OBSERVED.items()},
    **{f"sample/{field}": dimensions for field, dimensions in CONTEXT.items()},
    **{f"sample/{field}": ("row",) for field in NAMED},
    POSITIONS: ("row",),
    KEYS: ("row",),
    STARTS: ("series",),
    "embedding/points": ("row", "side"),
    "embedding/labels": ("row",),
    f"wide/{NAMES}": ("variable",),
    MIXTURE: ("value",),
}
#: The flat arrays of `Grids`, by number. The attribute of this name says what each is.
GRIDS = "coordinates"


def reduction_group(index: int) -> str:
    """Name the group that holds a set's reduction."""
    return f"wide_{index + 1}" if index else "wide"


def _context_fields(context: Context) -> list[str]:
    """List the fields of a sample's block that hold its context."""
    named = [field for field, name in NAMED.items() if getattr(context, name)]
    return [*CONTEXT, *named] if context else []


def to_stored(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a result's attributes, as JSON values, and its arrays by path; all but the labels."""
    arrays = {
        f"{group}/{field}": np.array([getattr(each, field) for each in moments])
        for group, moments in (("moments", result.moments), ("pooled", [result.study.pooled]))
        for field in MOMENTS
    }
    context = result.study.variables.context
    if result.sample:
        sample = vars(result.sample.block) | {"labels": result.sample.labels}
        arrays |= {
            f"sample/{field}": sample[field] for field in (*SAMPLE, *_context_fields(context))
        }
        if len(result.sample.positions):
            arrays[POSITIONS] = result.sample.positions.astype(np.int64)
        if len(result.sample.keys) and result.sample.block.weights.size:
            arrays[KEYS] = result.sample.keys
    if context.sequence and isinstance(result, SoftResult):
        arrays[STARTS] = result.series_starts
    for s, members in result.reduced.items():
        arrays |= {
            f"{reduction_group(s)}/{field}": getattr(members.reduction, field)
            for field in REDUCTION
        }
        arrays[f"{reduction_group(s)}/{NAMES}"] = np.array(
            [v.name for v in members], np.dtypes.StringDType()
        )
    if embedding := result.embedding:
        arrays |= {"embedding/points": embedding.points, "embedding/labels": embedding.labels}
    for s, seen in result.observed.items():
        arrays |= {
            f"{reduction_group(s)}/observed_{field}": getattr(seen, field) for field in OBSERVED
        }
    forms, parts = _stored_mixture(result)
    if parts:
        arrays[MIXTURE] = np.concatenate(
            [each.ravel() for each in parts.values()], dtype=np.float64
        )
    (grids, numbered), times = result.grids.stored(), result.times
    arrays |= {f"{GRIDS}/{i}": values for i, values in enumerate(numbered)}
    attributes = {
        "format_version": FORMAT_VERSION,
        "written_by": f"typoclass {__version__}",
        "model": {"name": result.model.name, "options": result.model.options()},
        "settings": asdict(result.settings),
        "variables": result.study.variables.to_json(),
        "context": context.to_json() if context else None,
        "sample": bool(result.sample),
        "positions": POSITIONS in arrays,
        "sampling": result.sample
        and {
            "keys": KEYS in arrays,
            "weight_unit": result.sample.weight_unit,
            "design_effect": result.sample.design_effect,
        },
        "wide": bool(result.wide),
        "reduced": list(result.reduced),
        "embedding": embedding and embedding.name,
        "observed": list(result.observed),
        "rescaled": [s for s, members in result.reduced.items() if members.reduction.rescales],
        "mixture": [[name, list(each.shape)] for name, each in parts.items()],
        "parts": forms,
        "row_shape": [list(size) for size in result.row_shape],
        "row_scales": {dim: each._asdict() for dim, each in result.coordinates.items()},
        GRIDS: grids,
        TIMES: times
        and {"name": times.name, "zone": times.zone, "is_coordinate": bool(times.along)},
        "call": dict(result.call),
        "summary": result.summary(),
    }
    return attributes, arrays


def _stored_mixture(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the JSON forms of a result's mixture and its sums, and their small arrays by name."""
    held: dict[str, Any] = {"mixture": result.outlier_model, "statistics": None}
    others: dict[str, Array] = {}
    if isinstance(result, TrimmedResult):
        others["trimmed"] = result.trimmed
    elif isinstance(result, SoftResult):
        held["statistics"] = result.statistics
        if result.recent:
            held["recent"] = result.recent
        if errors := result.uncertainty:
            others = {f"errors_{name}": each for name, each in errors._asdict().items()}
    parts: dict[str, Array] = {}
    forms = {
        name: to_form(each, parts, name, result.study.variables) for name, each in held.items()
    }
    return forms, parts | others


def from_stored(
    attributes: Mapping[str, Any],
    array: Callable[[str], Array],
    labels: Array | StoredLabels,
    model: Model,
) -> Result:
    """Rebuild a result. Its local fits are worked out again from the moments."""

    def moments(group: str) -> tuple[Moments, ...]:
        rows, weight, *others = (array(f"{group}/{field}") for field in MOMENTS)
        return tuple(map(Moments, rows.tolist(), weight.tolist(), *others))

    settings, summary = Settings(**attributes["settings"]), attributes["summary"]
    variables = Variables.from_json(attributes["variables"])
    if context := attributes.get("context"):
        variables = replace(variables, context=Context.from_json(context))
    (pooled,) = moments("pooled")
    assert settings.n_components is not None
    study = Study(variables, pooled, settings.n_clusters, settings.n_components, settings.center)
    if isinstance(labels, StoredLabels):
        labels = replace(labels, trimmed=settings.trims)
    grids = Grids()
    if form := attributes.get(GRIDS):
        grids = Grids.restored(form, [array(f"{GRIDS}/{i}") for i in range(form["n_arrays"])])
    rows = tuple((dim, length) for dim, length in attributes.get("row_shape", ()))
    return _result_class(attributes, array, model, study)(
        model,
        settings,
        study,
        moments("moments"),
        labels,
        history=tuple(summary["history"]),
        n_passes=summary["passes"],
        converged=summary["converged"],
        call=attributes["call"],
        notes=tuple(summary["notes"]),
        n_excluded=summary["n_excluded"],
        row_shape=rows,
        coordinates={k: Coordinate(**v) for k, v in attributes.get("row_scales", {}).items()},
        grids=grids,
        embedding=(drawn := attributes.get("embedding"))
        and Embedding(drawn, array("embedding/points"), array("embedding/labels")),
        observed={
            s: Observed._make(array(f"{reduction_group(s)}/observed_{field}") for field in OBSERVED)
            for s in attributes.get("observed", ())
        },
        times=_restored_times(attributes, array, labels, grids, rows),
        input_variables=_restored_input(attributes, array, variables),
        sample=_restored_sample(attributes, array, variables.context),
        structure=summary.get("structure"),
        starts=Starts(**summary["starts"]) if summary.get("starts") else None,
        described=Description.from_json(summary["described"]) if "described" in summary else None,
    )


def _result_class(
    attributes: Mapping[str, Any], array: Callable[[str], Array], model: Model, study: Study
) -> Callable[..., Result]:
    """Return the class of the result, with the fields that only it has filled in."""
    if not (shapes := attributes.get("mixture")):
        return Result
    values = np.split(array(MIXTURE), np.cumsum([math.prod(shape) for _, shape in shapes]))
    parts = {name: flat.reshape(shape) for (name, shape), flat in zip(shapes, values, strict=False)}
    if forms := attributes.get("parts"):
        mixture, statistics, recent = (
            from_form(forms.get(name), parts, model, study)
            for name in ("mixture", "statistics", "recent")
        )
    else:
        (mixture, statistics), recent = migrated(parts, model, study), None
    if statistics is None:
        return partial(TrimmedResult, fence=mixture, trimmed=parts["trimmed"])
    errors = [parts[f"errors_{name}"] for name in Uncertainty._fields if "errors_shares" in parts]
    return partial(
        SoftResult,
        mixture=mixture,
        statistics=statistics,
        recent=recent,
        uncertainty=Uncertainty._make(errors) if errors else None,
        series_starts=array(STARTS) if study.variables.context.sequence else np.zeros(1, np.int64),
    )


def _restored_input(
    attributes: Mapping[str, Any], array: Callable[[str], Array], fitted: Variables
) -> Variables | None:
    """Return the input's variables, if some sets were reduced."""
    sets, is_whole = list(fitted.sets), bool(attributes.get("wide"))
    for s in (reduced := [0] if is_whole else attributes.get("reduced", [])):
        held = [field for field in REDUCTION if field != "shares" or not is_whole]
        known: Any = {field: array(f"{reduction_group(s)}/{field}") for field in held}
        reduction = Reduction(**known, rescales=s in attributes.get("rescaled", ()))
        names = array(f"{reduction_group(s)}/{NAMES}").tolist()
        sets[s] = ReducedSet.of([Variable(name) for name in names], reduction)
    return replace(fitted, sets=tuple(sets)) if reduced else None


def _restored_sample(
    attributes: Mapping[str, Any], array: Callable[[str], Array], context: Context
) -> Sample | None:
    if not attributes.get("sample"):
        return None
    *block, labels = (array(f"sample/{field}") for field in SAMPLE)
    beside = {field: array(f"sample/{field}") for field in _context_fields(context)}
    sample = Sample(replace(Block.of(*block), **beside), labels)
    if attributes.get("positions"):
        sample = sample._replace(positions=array(POSITIONS))
    if context.in_time:
        sample = sample._replace(block=replace(sample.block, positions=sample.positions))
    if sampling := dict(attributes.get("sampling") or {}):
        keys = array(KEYS) if sampling.pop("keys") else sample.keys
        sample = sample._replace(keys=keys, **sampling)
    return sample


def _restored_times(
    attributes: Mapping[str, Any],
    array: Callable[[str], Array],
    labels: Array | StoredLabels,
    grids: Grids,
    rows: RowShape,
) -> Times | None:
    if TIMES not in attributes:
        return of_coordinates(grids.rows, rows)
    if not (form := attributes[TIMES]):
        return None
    if form["is_coordinate"]:
        return of_coordinates({form["name"]: grids.rows[form["name"]]}, rows)
    stored = isinstance(labels, StoredLabels) and StoredTimes(labels.location, len(labels))
    return Times(form["name"], stored or array(TIMES), form["zone"])


def packed(result: Result) -> dict[str, Any]:
    """Return what a pickle holds: plain values and arrays, and the model if it is a plug-in.

    Labels in a store are referred to, unless it is a temporary one, which a pickle would outlive.
    """
    attributes, arrays = to_stored(result)
    labels: Any = result.labels
    if isinstance(labels, StoredLabels):
        labels = labels[:] if labels.scratch else (labels.location, len(labels))
    if result.times and not (result.times.along or isinstance(labels, tuple)):
        arrays[TIMES] = result.times.reader(0, len(result.times))()
    model = packed_model(result.model)
    return {"attributes": attributes, "arrays": arrays, "labels": labels, "model": model}


def unpacked(form: Mapping[str, Any]) -> Result:
    require_known_format(form["attributes"], "This pickle")
    labels = StoredLabels(*form["labels"]) if isinstance(form["labels"], tuple) else form["labels"]
    model = unpacked_model(form["model"])
    return from_stored(form["attributes"], form["arrays"].__getitem__, labels, model)


def packed_model(model: Any) -> Any:
    """Return a built-in model as its name and options, and anything else as it is."""
    named = isinstance(model, Model) and model.name in BUILT_IN
    ours = named and type(model) is type(make_model(model.name, {}))
    return {"name": model.name, "options": model.options()} if ours else model


def unpacked_model(form: Any) -> Any:
    return make_model(form["name"], form["options"]) if isinstance(form, dict) else form


def require_known_format(attributes: Mapping[str, Any], what: str) -> None:
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{what} is in format {attributes['format_version']}, and this typoclass reads up "
            f"to format {FORMAT_VERSION}; upgrade typoclass."
        )
