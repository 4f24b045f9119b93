"""The plots of a model that regresses: each cluster's line, and the coefficients."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.formulas import Formula, parsed
from typoclass.errors import InputError, suggestion
from typoclass.models.base import LinearFit
from typoclass.plots import clouds, style
from typoclass.plots.style import MAX_PANELS, Fitted, refusal, result_of, sampled
from typoclass.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regression_lines(
    fit: Fitted, column: str | None = None, response: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot each cluster's line over one column, with the others at their means over all rows.

    Columns that are derived from it alone, as `age^2` is from `age`, move with it and make a curve.
    Each sampled row is moved to those means along its own cluster's regression, so that it keeps
    its residual; under a link other than the identity the rows are drawn as they are.

    Parameters
    ----------
    column : str, optional
        A numeric column of X. By default, the one whose slopes differ most.
    response : str, optional
        A column of y. By default the first.
    """
    result = result_of(fit)
    if not (_linear(result) and (ranked := ranked_columns(result, response))):
        raise refusal("regression_lines", "a regression on a numeric column", result)
    variables, pooled, r = result.study.variables, result.study.pooled, _response(result, response)
    (x, y), names = variables.features, variables.feature_names(0)
    column = ranked[0] if column is None else column
    _place(column, ranked, "numeric column of X")
    j, followers = names.index(column), _derived_columns(result).get(column, {})
    held, is_linear = (
        len(variables.sets[0]) > 1 + len(followers),
        _linear(result)[0].link == "identity",
    )
    ax = style.canvas(
        ax,
        "With the other columns at their means" if held else "The rows and their lines",
        style.plain(column, 40),
        style.plain(result.responses[r], 40),
    )

    def curve(local: LinearFit, along: Floats) -> Floats:
        points = np.tile(pooled.centre[x], (len(along), 1))
        points[:, j] = along
        for place, formula in followers.items():
            points[:, place] = formula.of({column: along})
        return local.expected(points)[:, r]

    blocks, key = [sampled(result, i) for i in range(len(result.fits))], []
    size, alpha = clouds.dots(sum(len(block) for block in blocks if block is not None))
    for i, (local, block) in enumerate(zip(_linear(result), blocks, strict=True)):
        if block is None:
            reach = clouds.RADIUS_95[1] * np.sqrt(max(local.covariance[x[j], x[j]], 0.0))
            ends = local.origin[x[j]] + np.array([-reach, reach])
        else:
            along = block.values[:, x[j]].astype(np.float64)
            heights = (block.codes if variables.sets[1][0].categories else block.values)[:, -1]
            if is_linear:
                residuals = (
                    block.values[:, y[r]] - local.predict(replace(block, offsets=np.empty(0)))[:, r]
                )
                heights = curve(local, along) + residuals
            elif block.offsets.size and local.link == "log":
                heights = heights * np.exp(-block.offsets)
            elif block.trials.size:
                heights = heights / np.maximum(block.trials, 1)
            look = style.point_style(i)
            ax.scatter(along, heights, size, alpha=alpha / 2, linewidths=0, rasterized=True, **look)
            ends = np.array([along.min(), along.max()])
        along = ends if is_linear and not followers else np.linspace(ends[0], ends[1], 100)
        clouds.line(ax, along, curve(local, along), i)
        key.append(
            (str(i) if followers else f"{i}: {local.slopes[j, r]:z.3g}", style.line_style(i))
        )
    style.legend(
        ax,
        key,
        "Cluster" if followers else "Cluster: slope" if is_linear else "Cluster: coefficient",
    )
    return ax


def ranked_columns(result: Result, response: str | None = None) -> list[str]:
    """Rank X's numeric columns by the spread of their slopes, or else the size, in like units."""
    variables, r = result.study.variables, _response(result, response)
    x, names = variables.features[0], variables.feature_names(0)
    numeric = np.flatnonzero(x < len(variables.numeric))
    slopes = np.array([fit.slopes[numeric, r] for fit in _linear(result)])
    spread = np.abs(slopes[0])
    if len(slopes) > 1:
        spread = np.sqrt(result.shares @ (slopes - result.shares @ slopes) ** 2)
    spread = spread * result.fits[0].column_deviations()[x[numeric]]
    leaders = {j: name for name, followers in _derived_columns(result).items() for j in followers}
    ranked = (leaders.get(j, names[j]) for j in numeric[np.argsort(-spread, kind="stable")])
    return [*dict.fromkeys(ranked)]


def _derived_columns(result: Result) -> dict[str, dict[int, Formula]]:
    """By column of X, the places and the formulas of those that are derived from it alone."""
    variables, followers = result.study.variables, dict[str, dict[int, Formula]]()
    x, names = variables.features[0], variables.feature_names(0)
    numeric = {names[j]: x[j] for j in np.flatnonzero(x < len(variables.numeric))}
    values = result.sample.block.values[:100] if result.sample else None
    for name in numeric:
        with suppress(InputError):
            formula = parsed(name, (numeric.keys() - {name}).__contains__)
            if not formula or len(formula.names) > 1 or (base := formula.names[0]) not in numeric:
                continue
            # A column may only be called so.
            if values is None or np.allclose(
                formula.of({base: values[:, numeric[base]]}),
                values[:, numeric[name]],
                equal_nan=True,
            ):
                followers.setdefault(base, {})[names.index(name)] = formula
    return followers


def coefficients(
    fit: Fitted, response: str | None = None, most: int = MAX_PANELS, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the clusters' estimates and intervals side by side, in the data's units.

    Each term has a panel with a scale of its own, among the `child_axes` of those returned.

    Parameters
    ----------
    response : str, optional
        A column of y. By default the first.
    most : int
        How many terms to show, from the first.
    """
    style.require_count(most)
    result = result_of(fit)
    if not result.model.regresses:
        raise refusal("coefficients", "a regression", result)
    responses, r = result.responses, _response(result, response)
    tables = [local.tables()["coefficients"] for local in result.fits]
    n = len(tables[0]) // len(responses)
    rows, shown = slice(r * n, (r + 1) * n), min(n, most)
    terms = [each.removeprefix(f"{responses[r]} ~ ") for each in tables[0].index[rows]]
    values = np.array([each[["estimate", "lower", "upper"]].iloc[rows] for each in tables])

    title = f"Coefficients for {style.plain(responses[r])}"
    if len(tables) > 1:
        title += ", by cluster"
    if np.isfinite(values[..., 1]).any():
        title += f", with {100 * result.model.options()['confidence']:g}% intervals"
    if shown < n:
        title += f": the first {shown} of {n:,}"
    ax = style.canvas(ax, title)
    for t, panel in enumerate(style.panels(ax, shown)):
        parts = (style.plain(part, 22) for part in terms[t].rsplit(" (vs ", 1))
        style.caption(panel, "\n(vs ".join(parts))
        if np.isnan(values[:, t, 0]).all():
            style.blank(panel, "aliased")
        else:
            style.ranges(panel, values[:, t])
            panel.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
    return ax


def _linear(result: Result) -> list[LinearFit]:
    return [each for each in result.fits if isinstance(each, LinearFit)]


def _response(result: Result, response: str | None) -> int:
    return 0 if response is None else _place(response, result.responses, "column of y")


def _place(name: str, names: Sequence[str], kind: str) -> int:
    if name not in names:
        raise InputError(f"{name!r} is not a {kind}{suggestion(str(name), names)}")
    return names.index(name)
