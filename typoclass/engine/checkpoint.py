"""The state after a pass, as one file that is written last, and the test that it is this job's."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple, cast

import numpy as np

from typoclass.core.block import EXCLUDED, Array, Block
from typoclass.core.moments import Moments, moments_by_label
from typoclass.core.settings import WITH_CRITERION, Settings
from typoclass.core.variables import Variables
from typoclass.data import Source
from typoclass.engine.blocks import Streamed
from typoclass.engine.fingerprint import Fingerprint, fingerprinter
from typoclass.engine.job import FitJob
from typoclass.engine.label_slots import StoredSlot, stored_slots
from typoclass.engine.local_optima import Starts
from typoclass.engine.loop import State
from typoclass.engine.sample import Sample
from typoclass.errors import InputError, RunError
from typoclass.mixture import EM, Mixture, Statistics
from typoclass.mixture.format_2 import migrated
from typoclass.mixture.parts import from_form, to_form
from typoclass.models.base import RegressionForm
from typoclass.storage import files

CHECKPOINT = "work/checkpoint.npz"
FORMAT_VERSION = 3
#: The name in the file of each field of `State`, beside the typology.
PROGRESS = {
    "history": "history",
    "n_passes": "n_passes",
    "converged": "converged",
    "least_gain": "hurdle",
    "refused": "refused",
    "moved": "moved",
}


#: The same for `EM`.
EM_PROGRESS = {
    "tolerance": "tolerance",
    "objective": "objective",
    "safe": "safe",
    "refused": "refused",
    "converged": "at_rest",
    "sample_steps": "reach",
    "gain": "gain",
    "failures": "failures",
    "skims": "skims",
}


class Stage(NamedTuple):
    """A fit between two passes: its state, its labelled blocks, and the sample for its result."""

    state: State[Any]
    blocks: Streamed
    sample: Sample | None


def write(job: FitJob, location: str, stage: Stage) -> None:
    """Record a fit whose labels are in the store. The slots that it names are then kept."""
    state, blocks, sample = stage
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "job": describe(job)}
    header["fingerprint"] = blocks.fingerprint().to_json()
    arrays: dict[str, Any] = {}
    parts: dict[str, Any] = {"fence": blocks.fence}
    if isinstance(em := state.typology, EM):
        parts |= {"best": em.best, "statistics": em.statistics, "ahead": em.candidate}
        arrays["trail"] = np.array(em.iterates)
        header["em"] = {key: getattr(em, name) for name, key in EM_PROGRESS.items()}
    else:
        moments = [*state.typology.moments, state.typology.problem.study.pooled]
        arrays = {f.name: np.array([getattr(m, f.name) for m in moments]) for f in fields(Moments)}
    if blocks.fence:
        arrays["outliers"] = np.array([blocks.outliers[b] for b in range(len(blocks.slots))])
    arrays["slots"] = np.array([cast(StoredSlot, slot).current for slot in blocks.slots], np.int8)
    header["checksums"] = [cast(StoredSlot, slot).checksum for slot in blocks.slots]
    if sample:
        arrays |= vars(sample.block) | {"positions": sample.positions, "keys": sample.keys}
        header["sample"] = {
            "weight_unit": sample.weight_unit,
            "design_effect": sample.design_effect,
        }
    variables, header["starts"] = job.source.variables, blocks.starts
    header["parts"] = {name: to_form(part, arrays, name, variables) for name, part in parts.items()}
    header |= {key: getattr(state, name) for name, key in PROGRESS.items()}
    write_arrays(location, CHECKPOINT, header, arrays)


def write_arrays(
    location: str, key: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)
    files.put_bytes(location, key, file.getbuffer())


def read_arrays(location: str, key: str) -> tuple[dict[str, Any], dict[str, Array]] | None:
    """Return the header and the arrays of a checkpoint's file, if it is there."""
    if (content := files.get_bytes(location, key)) is None:
        return None
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        return json.loads(arrays["header"].item()), arrays
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
        raise RunError(
            f"The checkpoint {location}/{key} is corrupt; "
            "start again with `overwrite=True` and without `resume=True`."
        ) from error


def as_begun(source: Source, location: str) -> Source:
    """Return the source with the names and the order of categories that a checkpoint gives it."""
    if (kept := read_arrays(location, CHECKPOINT)) is None:
        return source
    before = kept[0].get("job", {})
    return source.spelt_as(before.get("the columns", ()), before.get("the categories", {}))


def read(job: FitJob, location: str) -> Stage | None:
    """Return the last checkpoint, if there is one, and if it is this job's."""
    if (kept := read_arrays(location, CHECKPOINT)) is None:
        return None
    header, arrays = kept
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"A newer typoclass wrote the checkpoint in {location}; upgrade typoclass."
        )
    later = LATER_SETTINGS | _later_options(job)
    require_same(location, later | header["job"], describe(job))
    sides, checksums = arrays["slots"].tolist(), header.get("checksums", ())
    blocks = Streamed(job, stored_slots(job.source.bounds, location, sides, checksums=checksums))

    def labels_of(b: int) -> Callable[[], Array]:
        return blocks.slots[b].read

    typology: Any
    parts = _parts(job, header, arrays)
    if "em" in header:
        best, statistics = parts["best"], parts["statistics"]
        if header["em"].get("skims"):  # such statistics lack the moments
            blocks.fingerprint()
        else:
            blocks.fingerprints = require_same_statistics(job, location, best, statistics)
        trail = tuple(map(tuple, arrays.get("trail", ())))
        stored = header["em"]  # an older checkpoint lacks some of the keys
        progress = {name: stored[key] for name, key in EM_PROGRESS.items() if key in stored}
        typology = EM(
            parts["ahead"],
            full=True,
            iterates=trail,
            best=best,
            statistics=statistics,
            **progress,
        )
    else:
        rows, weight, *others = (arrays[field.name] for field in fields(Moments))
        *moments, pooled = map(Moments, rows.tolist(), weight.tolist(), *others)
        blocks.fingerprints = require_same_data(job, location, moments, labels_of)
        typology = job.problem(pooled).typology(moments)
    require_same_fingerprint(location, header.get("fingerprint"), blocks.fingerprints)
    if "outliers" in arrays:
        blocks.fence, blocks.outliers = parts["fence"], dict(enumerate(arrays["outliers"]))
    blocks.starts = header.get("starts") and Starts(*header["starts"])
    header["history"] = tuple(header["history"])
    sample = None
    if "positions" in arrays:
        block = Block(**{f.name: arrays[f.name] for f in fields(Block) if f.name in arrays})
        if not job.settings.markov:  # they are the sample's
            block = replace(block, positions=block.positions[:0])
        sample = Sample(block, positions=arrays["positions"], **header.get("sample", {}))
        sample = sample._replace(keys=arrays.get("keys", sample.keys))
    progress = {name: header[key] for name, key in PROGRESS.items()}
    return Stage(State(typology, **progress), blocks, sample)


def _parts(job: FitJob, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the mixtures that a checkpoint holds, and the best one's statistics, by name."""
    known = job.model, job.problem(job.no_moments()[0]).study
    if "parts" in header:
        return {name: from_form(form, arrays, *known) for name, form in header["parts"].items()}
    parts: dict[str, Any] = {}
    for name in ("fence", "ahead", "best"):
        stored = {
            key.partition("/")[2]: a for key, a in arrays.items() if key.startswith(f"{name}/")
        }
        if stored:
            parts[name], parts["statistics"] = migrated(stored, *known)
    return parts


#: What a checkpoint that does not know a setting was fitted with.
LATER_SETTINGS = {name: getattr(Settings, name) for name in WITH_CRITERION}
#: These say only when to stop, so a resumed fit may have others.
STOPPING = ("max_passes", "tol")


def _later_options(job: FitJob) -> dict[str, Any]:
    """Return the same for the options of a regression."""
    form = RegressionForm()._asdict() | {"shared": None}
    return {name: usual for name, usual in form.items() if name in job.model.options()}


def describe(job: FitJob) -> dict[str, Any]:
    """Return what decides a job's result, apart from the values in its data."""
    source, settings = job.source, asdict(job.settings)
    described = {
        "model": job.model.name,
        **job.model.options(),
        **{name: value for name, value in settings.items() if name not in STOPPING},
        "the number of rows": source.n_rows,
        **describe_variables(source.variables),
        "the use of weights": source.weighted,
        "block_size": int(source.bounds[1]),
        "the room for boundary rows, which memory_limit sets": job.boundary_bytes,
    }
    return dict(json.loads(json.dumps(described)))


def describe_variables(variables: Variables) -> dict[str, Any]:
    return {
        "the columns": [[v.name for v in members] for members in variables.sets],
        "the groups and concomitants": variables.context.to_json(),
        "the categories": {v.name: list(v.categories or ()) for v in variables.categorical},
    }


def require_same(location: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if differences := [
        f"{name} was {_short(value)} and is now {_short(now.get(name))}"
        for name, value in before.items()
        if now.get(name) != value
    ]:
        raise another_fit(location, "; ".join(differences))


def require_same_data(
    job: FitJob,
    location: str,
    moments: Sequence[Moments],
    labels_of: Callable[[int], Callable[[], Array]],
) -> dict[int, Fingerprint]:
    """Check that the stored labels give the stored moments, and return the blocks' fingerprints."""
    totals, count = job.no_moments(), partial(_count, len(moments), job.source.variables.offsets)
    fingerprints: dict[int, Fingerprint] = {}
    for counted in _read_once(job, lambda b: partial(count, labels_of(b)), fingerprints):
        if counted is None:
            raise another_fit(location, "other rows have missing values now")
        totals = [a + b for a, b in zip(totals, counted, strict=True)]
    for before, now in zip(moments, totals, strict=True):
        if name := next(_changed(job, before, now), None):
            raise another_fit(location, f"the data has changed, in {name}")
    return fingerprints


def require_same_statistics(
    job: FitJob, location: str, mixture: Mixture, before: Statistics
) -> dict[int, Fingerprint]:
    """Check that the stored mixture finds what it did before; return the blocks' fingerprints."""
    gather = partial(job.resolved(mixture, "Checking data")[0].gather, full=True)
    fingerprints: dict[int, Fingerprint] = {}
    now = reduce(add, _read_once(job, lambda _: gather, fingerprints))
    if (now.n_incomplete, now.n_rows) != (before.n_incomplete, before.n_rows):
        raise another_fit(location, "other rows have missing values now")
    for old, new in zip(mixture.moments(before), mixture.moments(now), strict=True):
        if next(_changed(job, old, new), None):  # one changed value shifts every membership
            raise another_fit(location, "the data has changed")
    if abs(now.noise - before.noise) > 1e-10 * before.weight:
        raise another_fit(location, "the data has changed")
    return fingerprints


def require_same_fingerprint(
    location: str, stored: Mapping[str, Any] | None, now: Mapping[int, Fingerprint]
) -> None:
    """Sums miss reordered rows, and rows that the fit set aside. Older fits stored no more."""
    if stored and not Fingerprint.total(now.values()).matches(stored):
        raise another_fit(location, "the data has changed, in a value or in the order of its rows")


def _read_once(
    job: FitJob,
    task_of: Callable[[int], Callable[[Block], Any]],
    fingerprints: dict[int, Fingerprint],
) -> Iterator[Any]:
    """Give the outcome of each block's task, and add its fingerprint to `fingerprints`."""

    def both(b: int) -> Callable[[Block], list[Any]]:
        return partial(_each_of, [task_of(b), fingerprinter(job, b)])

    for b, (outcome, fingerprint) in job.runner.map_blocks(
        both, job.waves("Checking data"), job.source
    ):
        fingerprints[b] = fingerprint
        yield outcome


def _each_of(tasks: Sequence[Callable[[Block], Any]], block: Block) -> list[Any]:
    return [task(block) for task in tasks]


def _count(k: int, offsets: Array, read: Callable[[], Array], block: Block) -> list[Moments] | None:
    labels = read()
    same_rows = np.array_equal(labels != EXCLUDED, block.usable())
    return moments_by_label(block, labels, k, offsets) if same_rows else None


def _changed(job: FitJob, before: Moments, now: Moments) -> Iterator[str]:
    """Name what differs by more than the rounding that many merges leave."""
    variables = job.source.variables
    if abs(now.weight - before.weight) > 1e-10 * before.weight:
        yield "the weights"
    size = np.sqrt(before.peak / before.weight)
    slack = 1e-10 * size + 1e-12 * np.abs(before.centre)
    off = np.abs(now.products() - before.products()) / before.weight
    apart = off > np.outer(size, slack) + np.outer(slack, size + slack)
    moved = (np.abs(now.centre - before.centre) > slack) | apart.diagonal()
    names = [v.name for v in variables.numeric]
    names += [v.name for v in variables.categorical for _ in v.categories or ()]
    for feature in np.flatnonzero(moved if moved.any() else apart.any(axis=1)):
        yield f"column {names[feature]!r}"


def another_fit(location: str, difference: str) -> InputError:
    return InputError(
        f"{location} holds another fit, so it cannot be resumed: {difference}. "
        "Restore that, or start again with `overwrite=True` and without `resume=True`."
    )


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 120 else text[:117] + "..."
