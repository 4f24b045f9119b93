"""How near do default settings come to the Bayes rule on the planted cases?

Each seed is a new population. The score is the adjusted Rand index (ARI) against the true clusters,
and the gap is the Bayes rule's score less ours. Exits with status 1 if a target is missed.
"""

import sys
from time import perf_counter

import click
import numpy as np
from sklearn.metrics import adjusted_rand_score

from typoclass import TypologicalCCA
from typoclass.datasets import CASES, planted

# The gap allowed for 9 seeds in 10. Diday's criterion ignores place, so "shifted" has no target.
TARGETS = {
    "diday": {"crossing": 0.03, "unequal": 0.12, "bench": 0.03},
    "likelihood": dict.fromkeys(CASES, 0.03),
}


def trial(case: str, criterion: str, n_rows: int, seed: int) -> tuple[float, float, float]:
    """Return the Bayes rule's ARI, the fit's ARI and the seconds that the fit took."""
    x, y, truth, bayes = planted(case, n_rows, seed=seed)
    model = TypologicalCCA(
        n_clusters=CASES[case].n_clusters,
        n_components=CASES[case].n_components,
        criterion=criterion,
        random_state=seed,
    )
    start = perf_counter()
    model.fit(x, y)
    seconds = perf_counter() - start
    return adjusted_rand_score(truth, bayes), adjusted_rand_score(truth, model.labels_), seconds


@click.command(help=__doc__)
@click.option("--case", "cases", type=click.Choice(CASES), multiple=True, default=list(CASES))
@click.option(
    "--criterion", "criteria", type=click.Choice(TARGETS), multiple=True, default=list(TARGETS)
)
@click.option("--rows", type=click.IntRange(1), default=40_000, show_default=True)
@click.option("--seeds", type=click.IntRange(1), default=10, show_default=True)
def main(cases: tuple[str, ...], criteria: tuple[str, ...], rows: int, seeds: int) -> None:
    print("| Case | Criterion | Mean Bayes ARI | Mean ARI | On target | Median s | Gap by seed |")
    print("|---|---|---|---|---|---|---|")
    missed = False
    for case in cases:
        for criterion in criteria:
            trials = [trial(case, criterion, rows, seed) for seed in range(seeds)]
            bayes, found, seconds = np.transpose(trials)
            gaps = bayes - found
            verdict = "no target"
            if target := TARGETS[criterion].get(case):
                hits = int((gaps <= target).sum())
                verdict = f"{hits}/{seeds} within {target}"
                missed |= 10 * hits < 9 * seeds
            print(
                f"| {case} | {criterion} | {bayes.mean():.3f} | {found.mean():.3f} | {verdict} "
                f"| {np.median(seconds):.1f} | {' '.join(f'{gap:.3f}' for gap in gaps)} |",
                flush=True,
            )
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
