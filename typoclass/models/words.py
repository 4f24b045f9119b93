"""Names and figures as a reader sees them, and what sets a cluster apart in any model.

A cluster is compared with the others *pooled*: their sums of products are added, each about its
own mean. Correlations over all rows would also hold the gaps between the clusters' means.
"""

from collections.abc import Iterable, Sequence
from math import floor, isnan, log10
from typing import Any

import numpy as np

from typoclass.core.block import Floats
from typoclass.core.moments import Moments
from typoclass.core.variables import Variables

SHOWN, LONGEST_NAME = 3, 60
#: So many clusters stand side by side, in a sentence or a table.
MAX_CLUSTERS_SHOWN = 8
#: A correlation is worth a mention this far off in Fisher's z, if that is three standard errors.
NOTABLE_Z = 0.1


def visible(text: object) -> str:
    """Spell out the characters that do not print, such as a terminal's control codes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def name(label: object) -> str:
    """Make a user's label visible and short; a long one keeps both its ends."""
    text, half = visible(label), LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def quoted(label: object) -> str:
    return f"“{name(label)}”"


def listed(items: Iterable[str], most: int = 6) -> str:
    every = list(items)
    shown = ", ".join(every[:most])
    return f"{shown} and {len(every) - most:,} more" if len(every) > most else shown


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def by_cluster(cells: Sequence[str], k: int) -> str:
    """Say which of k clusters each figure is of; there may be figures only for the first."""
    if k == 1:
        return cells[0]
    named = [f"{cell} in cluster {i}" for i, cell in enumerate(cells)]
    return f"{joined(named)} (of {k:,} clusters)" if k > len(cells) else joined(named)


def constant_columns(names: Sequence[str], where: str = "") -> list[str]:
    """Return the sentence that says these columns are constant, if there are any."""
    noun, verb = ("Column", "is") if len(names) == 1 else ("Columns", "are")
    return [f"{noun} {listed(map(repr, names))} {verb} constant{where}."] if names else []


def figure(value: float) -> str:
    """Write a table's entry to four digits, or whole if it has more before the point."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:z.4g}"


def short(value: float, sign: str = "") -> str:
    """Write a figure of any size for a sentence; with `sign` "+", a positive one has its sign."""
    return (sign + figure(value) if value >= 0 else figure(value)).replace("-", "−")


def estimate(value: float, sign: str = "+") -> str:
    """Write a slope, or a difference, to three digits."""
    if not 1e-4 <= abs(value := float(f"{value:.3g}")) < 100:
        return short(value, sign)
    return f"{value:{sign}#.3g}".replace("-", "−")


def rounded(value: float, unit: float) -> str:
    """Write a value down to the second digit of `unit`, such as its column's deviation."""
    decimals = 1 - floor(log10(unit))
    if not -12 < decimals <= 8:
        return short(value)
    commas = "," if abs(value) >= 1e4 else ""  # none in a year
    return f"{value:z{commas}.{max(decimals, 0)}f}".replace("-", "−")


def percent(share: float) -> str:
    """Write a share so that only none is 0%, and only all is 100%, to within a mixture's traces."""
    if 1e-4 < min(share, 1 - share) < 0.005:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"


def signed(value: float) -> str:
    return f"{value:+z.2f}".replace("-", "−")


def against(elsewhere: float) -> str:
    return "" if isnan(elsewhere) else f", against {signed(elsewhere)} elsewhere"


def correlations(variables: Variables, cluster: Moments, others: Sequence[Moments]) -> list[str]:
    """Name the correlations that differ most from those in the other clusters.

    They are between sets or, if there is one set, between its variables.
    """
    order = np.concatenate(variables.features)
    names = [quoted(n) for s in range(len(variables.sets)) for n in variables.feature_names(s)]
    widths = [len(features) for features in variables.features]
    if len(widths) == 1:
        widths = [len(variable.categories or [0]) for variable in variables.sets[0]]
    parts = np.repeat(np.arange(len(widths)), widths)

    def within(clusters: Sequence[Moments]) -> Floats:
        products = sum((each.products() for each in clusters), np.zeros((len(order),) * 2))
        products = products[np.ix_(order, order)]
        roots = np.sqrt(products.diagonal())
        return np.where(parts[:, None] < parts, divide(products, np.outer(roots, roots)), np.nan)

    def notable(pair: tuple[int, int]) -> bool:
        if isnan(elsewhere[pair]):
            return True
        z, other_z = np.arctanh(np.clip([here[pair], elsewhere[pair]], -0.9999, 0.9999))
        error = np.sqrt(1 / cluster.rows + 1 / sum(each.rows for each in others))
        return bool(abs(z - other_z) >= max(NOTABLE_Z, 3 * error))

    here, elsewhere = within([cluster]), within(others)
    strongest = largest(differences(here, elsewhere))
    sentences = [
        f"{names[i]} and {names[j]} correlate at {signed(here[i, j])}{against(elsewhere[i, j])}."
        for i, j in filter(notable, strongest)
    ]
    if strongest and not sentences:
        return ["Its correlations are much like those elsewhere."]
    return sentences


def divide(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def differences(here: Floats, elsewhere: Floats) -> Floats:
    """Return the sizes of the differences or, with nothing to compare, of the figures."""
    gaps = here - elsewhere
    return np.abs(gaps if np.isfinite(gaps).any() else here)


def largest(scores: Floats) -> list[tuple[int, int]]:
    """Return the places of a table's few largest entries above zero."""
    scores = np.nan_to_num(scores).round(12)
    best = np.argsort(-scores, axis=None, kind="stable")[:SHOWN]
    return [divmod(int(at), scores.shape[1]) for at in best if scores.flat[at] > 0]


def estimate_table(
    estimates: Floats,
    errors: Floats,
    labels: Sequence[str],
    degrees: float,
    confidence: float = 0.95,
) -> Any:
    """Set estimates beside their standard errors, intervals and p-values, by Student's t."""
    import pandas as pd
    from scipy.special import stdtr, stdtrit

    degrees = min(degrees, 1e12)
    reach = errors * stdtrit(degrees, (1 + confidence) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
        chance = 2 * stdtr(degrees, -np.abs(estimates / errors))
    columns = estimates, errors, estimates - reach, estimates + reach, chance
    names = "estimate", "std_error", "lower", "upper", "p_value"
    return pd.DataFrame(dict(zip(names, columns, strict=True)), list(labels))
