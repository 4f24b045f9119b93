"""How well does local discriminant analysis class the Letter Recognition data?

CSV holds David J. Slate's 20,000 letters (UCI Machine Learning Repository), as in R's mlbench:

\b
    data(LetterRecognition, package = "mlbench")
    write.csv(LetterRecognition, "letter.csv", row.names = FALSE)

The first 16,000 rows train and the last 4,000 test. Exits with status 1 if, on any seed, the
likelihood with 16 clusters and 16 axes falls under 0.93.
"""

import sys
import warnings
from time import perf_counter
from typing import Any

import click
import numpy as np
import pandas as pd

from typoclass import TypologicalLDA
from typoclass.errors import TypoclassWarning
from typoclass.models.lda import SHRINKAGE

TARGET, HELD_OUT = 0.93, 4000
LOCAL = {"n_clusters": 16, "n_components": 16}
PLANES = {"n_clusters": 16, "n_components": 2}
CASES: dict[str, dict[str, Any]] = {
    "classical": {"n_clusters": 1},
    "likelihood": LOCAL | {"criterion": "likelihood"},
    "diday": LOCAL,
    "neighbours": LOCAL | {"criterion": "likelihood", "init": "neighbours"},
    "two-axes": PLANES,
    "nearest-plane": PLANES | {"decision": "nearest-plane"},
}


def trial(table: pd.DataFrame, **parameters: Any) -> tuple[float, float]:
    """Return the accuracy on the last rows, and the seconds that fitting the others took."""
    x, y = table.drop(columns="lettr"), table["lettr"]
    start = perf_counter()
    model = TypologicalLDA(**parameters).fit(x[:-HELD_OUT], y[:-HELD_OUT])
    seconds = perf_counter() - start
    return model.score(x[-HELD_OUT:], y[-HELD_OUT:]), seconds


@click.command(help=__doc__)
@click.argument("csv", type=click.Path(exists=True, dir_okay=False))
@click.option("--case", "cases", type=click.Choice(CASES), multiple=True, default=list(CASES))
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--shrinkage", type=float, default=SHRINKAGE, show_default=True)
@click.option("--validate", is_flag=True, help="Split the training rows, to choose settings.")
def main(csv: str, cases: tuple[str, ...], seeds: int, shrinkage: float, validate: bool) -> None:
    table = pd.read_csv(csv)[: -HELD_OUT if validate else None]
    warnings.simplefilter("ignore", TypoclassWarning)
    print("| Case | Mean accuracy | By seed | Median s |\n|---|---|---|---|")
    missed = False
    for case in cases:
        parameters = CASES[case] | {"shrinkage": shrinkage}
        trials = [trial(table, **parameters, random_state=seed) for seed in range(seeds)]
        accuracies, seconds = np.transpose(trials)
        missed |= case == "likelihood" and accuracies.min() < TARGET
        print(
            f"| {case} | {accuracies.mean():.3f} | {' '.join(f'{a:.3f}' for a in accuracies)} "
            f"| {np.median(seconds):.0f} |",
            flush=True,
        )
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
