"""Carry a fit over to more rows: a warm start, or blocks as they arrive."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.moments import Moments, moments_by_label, pool
from typoclass.core.variables import Variable, Variables
from typoclass.data import Source
from typoclass.data.categories import category, in_order
from typoclass.engine.blocks import Held
from typoclass.engine.loop import settle
from typoclass.engine.typology import Problem
from typoclass.errors import InputError
from typoclass.execution.runner import Runner
from typoclass.execution.threads import one_thread
from typoclass.models.cells import CellModel
from typoclass.results import scoring
from typoclass.results.notes import notes_on
from typoclass.results.result import Result


def is_path(init: Any) -> bool:
    """Tell the path of a result from the name of a kind of start, and from a partition."""
    if not isinstance(init, str):
        return isinstance(init, os.PathLike)
    return not init.isalpha() or os.path.exists(os.path.join(init, "zarr.json"))


def carried_over(earlier: Result, variables: Variables, n_clusters: int) -> tuple[Moments, ...]:
    """Return an earlier fit's moments among `variables`, which may have more categories."""
    known = earlier.study.variables
    if earlier.wide:
        raise InputError("A fit with more columns than rows cannot take in more; fit all at once.")
    if len(earlier.moments) != n_clusters:
        raise InputError(
            f"The earlier fit has {len(earlier.moments)} clusters, not {n_clusters}; ask for those."
        )
    if _outline(known) != _outline(variables):
        raise InputError(
            f"The earlier fit has the columns {_outline(known)}, not {_outline(variables)}; "
            "give the same ones, in the same order."
        )
    positions: list[int] = []
    for old, new, offset in zip(
        known.categorical, variables.categorical, variables.offsets, strict=False
    ):
        codes = {each: code for code, each in enumerate(new.categories or ())}
        if lost := [each for each in old.categories or () if each not in codes]:
            raise InputError(
                f"Column {old.name!r} had the category {lost[0]!r} in the earlier fit, and lacks "
                "it now; start afresh."
            )
        positions += [offset + codes[each] for each in old.categories or ()]
    size = int(variables.offsets[-1])
    return tuple(each.recoded(np.array(positions, np.intp), size) for each in earlier.moments)


def with_all_categories(source: Source, known: Variables | None, classes: Any = None) -> Source:
    """Return the source with the known names, and with every category seen or announced so far."""
    own = source.variables.sets
    earlier = own if known is None else known.sets
    if list(map(len, earlier)) != list(map(len, own)):
        raise InputError("These rows lack a set of columns that the earlier ones had; give both.")
    sets = []
    for index, (old, new) in enumerate(zip(earlier, own, strict=True)):
        announced = classes if index == 1 and classes is not None else ()
        sets.append(tuple(_merged(*pair, announced) for pair in zip(old, new, strict=True)))
    like = Variables(tuple(sets))
    return Source(source.sets, weights=source.weights, block_size=source.block_size, like=like)


def _merged(old: Variable, new: Variable, announced: Iterable[Any]) -> Variable:
    if old.categories is None:
        return old
    found = {*old.categories, *(new.categories or ())}
    found |= {c for c in map(category, announced) if c is not None}
    return old if len(found) == len(old.categories) else Variable(old.name, in_order(found))


def update(result: Result, source: Source) -> Result:
    """Take in the source's rows, a block at a time. The labels returned are theirs."""
    moments = carried_over(result, source.variables, len(result.moments))
    study = replace(result.study, variables=source.variables, pooled=pool(moments))
    result, labels = replace(result, study=study, moments=moments), []
    with one_thread():
        for b in range(source.n_blocks):
            (block,) = Runner().fetch(source, [b])
            result, own, objective = _take_in(result, block)
            labels.append(own)
    joined = np.concatenate(labels)
    return replace(
        result,
        labels=joined,
        history=(*result.history, objective),
        notes=notes_on(result),
        row_shape=source.row_shape,
        sample=None,  # the first call's rows no longer stand for the whole
        structure=None,
        n_excluded=result.n_excluded + int((joined < 0).sum()),
    )


def _take_in(result: Result, block: Block) -> tuple[Result, Array, float]:
    variables, k = result.study.variables, len(result.moments)
    labels = scoring.assign(result.rule, block).astype(LABEL)
    added = moments_by_label(block, labels, k, variables.offsets)
    moments = [old + new for old, new in zip(result.moments, added, strict=True)]
    problem = Problem.of(result.model, result.settings, variables, pool(moments))
    typology = problem.typology(moments)
    if k > 1 and not isinstance(result.model, CellModel):  # a cell's rows stay together
        rows = Held(block, labels)
        typology, labels = settle(rows, typology), rows.labels
    return (
        replace(result, study=problem.study, moments=typology.moments),
        labels,
        typology.objective,
    )


def _outline(variables: Variables) -> list[list[str]]:
    return [
        [v.name + " (categorical)" * (v.categories is not None) for v in members]
        for members in variables.sets
    ]
