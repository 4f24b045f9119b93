"""Does `mixture` stay near the Bayes rule when rows are heavy-tailed, wild or incomplete?

"planted" fits `cca` with default settings, and scores the unspoiled rows by the adjusted Rand index
(ARI). Each seed is a new population. The ARIs are means; the gap to the Bayes rule and the shares
flagged as outliers are those of the worst seed. The gap must be within 0.03. Of wild and −999 rows
95% must be flagged, and under 0.5% of the good rows beside them. A far group is a cluster, so at
most 5% of it may be.

"lines" fits y = ±x + N(0, 1) at the most rows given, and "penguins" adds sex and year to the four
measurements. Exits with status 1 if a target is missed.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import click
import numpy as np
from measuring import VERDICTS, Table, print_head, print_row
from sklearn.metrics import adjusted_rand_score
from spoiling import Sample

from typoclass import TypoclassWarning, TypologicalCCA, TypologicalPCA
from typoclass.datasets import CASES, load_penguins

MAX_GAP, MAX_GOOD_FLAGGED, MAX_ERROR, LEAST_PENGUIN_ARI = 0.03, 0.005, 0.01, 0.9


class Harm(NamedTuple):
    """A way to spoil a sample, the cases it is tried on, and how many bad rows may be flagged."""

    words: str
    spoil: Callable[[Sample], None] | None
    cases: tuple[str, ...] = ("crossing", "shifted")
    flagged: tuple[float, float] = (0, 1)

    @property
    def makes_outliers(self) -> bool:
        return self.flagged[0] > 0


HARMS = {
    "none": Harm("nothing", None, tuple(CASES)),
    "tails": Harm("t₃ tails", Sample.heavy_tails, ("crossing",)),
    "wild": Harm("1% of rows × 20", Sample.wild, flagged=(0.95, 1)),
    "coded": Harm("−999 in 0.2% of rows", Sample.coded, flagged=(0.95, 1)),
    "scattered": Harm("5% of rows uniform", Sample.scattered),
    "far": Harm("5% of rows in a far group", Sample.far, flagged=(0, 0.05)),
    "gaps": Harm("10% of cells missing", Sample.gaps),
}


def trial(harm: Harm, case: str, criterion: str, n_rows: int, seed: int) -> list[float]:
    """Return the Bayes rule's ARI, ours, and the shares of bad and of good rows flagged."""
    sample = Sample(case, n_rows, seed)
    if harm.spoil:
        harm.spoil(sample)
    trim = True if criterion == "diday" else "auto"
    model = TypologicalCCA(sample.k, 2, criterion=criterion, trim=trim, random_state=seed)
    model.fit(*sample.sets)
    good, flags = ~sample.bad, model.outliers_
    scores = (
        adjusted_rand_score(sample.truth[good], a[good]) for a in (sample.bayes, model.labels_)
    )
    return [*scores, np.nan if good.all() else flags[sample.bad].mean(), flags[good].mean()]


def judge(harm: Harm, trials: list[list[float]]) -> tuple[list[str], bool]:
    """Return the figures for a line of the table, and whether every seed met its targets."""
    bayes, ours, bad, good = np.transpose(trials)
    gap, (least, most) = (bayes - ours).max(), harm.flagged
    met = gap <= MAX_GAP and not (bad.min() < least or bad.max() > most)
    if harm.makes_outliers:
        met = met and good.max() < MAX_GOOD_FLAGGED
    worst = bad.min() if most == 1 else bad.max()
    flagged = "" if np.isnan(worst) else f"{worst:.1%}", f"{good.max():.2%}"
    return [*(f"{x:z.3f}" for x in (bayes.mean(), ours.mean(), gap)), *flagged], bool(met)


def spoiled(harms: list[Harm], sizes: tuple[int, ...], seeds: int) -> bool:
    fits = [(harm, case, "mixture") for harm in harms for case in harm.cases]
    fits += [(harm, "crossing", "diday") for harm in harms if harm.makes_outliers]
    figures = ("Bayes ARI", "ARI", "Worst gap", "Bad rows flagged", "Good rows flagged", "Verdict")
    all_met = True
    with Table("Spoiled by", "Case", "Criterion", "Rows", *figures) as table:
        for n_rows in sizes:
            for harm, case, criterion in fits:
                trials = [trial(harm, case, criterion, n_rows, seed) for seed in range(seeds)]
                cells, met = judge(harm, trials)
                setting = f"`{criterion}`" + ", trimmed" * (criterion == "diday")
                table.add(harm.words, f"`{case}`", setting, f"{n_rows:,}", *cells, VERDICTS[met])
                all_met &= met
    return all_met


def lines(n_rows: int, seeds: int) -> bool:
    """Each line has r² = 0.5. They overlap so far that a hard cut biases every figure."""
    print_head("y = ±x + N(0, 1)", "Eigenvalues", "Mean certainty", "Accuracy", "Verdict")
    all_met = True
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        truth, x = rng.integers(2, size=n_rows), rng.standard_normal((n_rows, 1))
        y = (2 * truth[:, None] - 1) * x + rng.standard_normal((n_rows, 1))
        model = TypologicalCCA(2, 1, criterion="mixture", random_state=seed).fit(x, y)
        agreement = (model.labels_ == truth).mean()
        accuracy, eigenvalues = max(agreement, 1 - agreement), model.eigenvalues_.ravel()
        certainty = model.assign_proba(x, y).max(axis=1).mean()
        met = bool(np.abs([*(eigenvalues - 0.5), certainty - accuracy]).max() <= MAX_ERROR)
        figures = ", ".join(f"{x:.3f}" for x in eigenvalues), f"{certainty:.3f}", f"{accuracy:.3f}"
        print_row([f"{n_rows:,} rows, seed {seed}", *figures, VERDICTS[met]])
        all_met &= met
    return all_met


def penguins(seeds: int) -> bool:
    """The fit must find the species, or say which of the added columns it followed instead."""
    table = load_penguins().dropna(subset="body_mass_g")
    rows = table.drop(columns=["species", "island"])
    print_head("The penguins, with sex and year", "ARI", "A note blames", "Verdict")
    all_met = True
    for seed in range(seeds):
        model = TypologicalPCA(3, random_state=seed).fit(rows)
        score = adjusted_rand_score(table["species"], model.labels_)
        notes = " ".join(model.notes_)
        blamed = [name for name in ("sex", "year") if f"values of column {name!r}" in notes]
        met = score >= LEAST_PENGUIN_ARI or bool(blamed)
        print_row([f"seed {seed}", f"{score:.3f}", ", ".join(blamed), VERDICTS[met]])
        all_met &= met
    return all_met


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["planted", "lines", "penguins"]))
@click.option("--harm", "harms", type=click.Choice(HARMS), multiple=True, default=list(HARMS))
@click.option(
    "--rows",
    type=click.IntRange(100),
    multiple=True,
    default=(5000, 2_000_000),
    show_default=True,
    help="Repeatable.",
)
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
def main(only: str | None, harms: tuple[str, ...], rows: tuple[int, ...], seeds: int) -> None:
    warnings.simplefilter("ignore", TypoclassWarning)
    checks = {
        "planted": lambda: spoiled([HARMS[name] for name in harms], rows, seeds),
        "lines": lambda: lines(max(rows), seeds),
        "penguins": lambda: penguins(seeds),
    }
    met = [check() for name, check in checks.items() if only in (None, name)]
    sys.exit(int(not all(met)))


if __name__ == "__main__":
    main()
