"""Do `select` and the structure check tell planted clusters from a single cloud?

Each seed is a new population: `crossing`, which has three clusters, or one correlated Gaussian in
as many columns. The thresholds were set on seeds under 10, so those prove nothing.
Exits with status 1 unless each answer is right for 9 seeds in 10.
"""

import sys
from time import perf_counter

import click
import numpy as np

from typoclass import TypologicalCCA, select
from typoclass.datasets import planted

TRUE_K = {"crossing": 3, "cloud": 1}
CRITERIA = ("diday", "likelihood")


def draw(case: str, n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if case == "crossing":
        return planted(case, n_rows, seed=seed)[:2]
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n_rows, 9)) @ rng.standard_normal((9, 9))
    return rows[:, :5], rows[:, 5:]


def trial(case: str, criterion: str, n_rows: int, seed: int) -> tuple[float, ...]:
    """Return the chosen k and the verdict on three clusters, each with its seconds."""
    x, y = draw(case, n_rows, seed)
    model = TypologicalCCA(3, criterion=criterion, random_state=seed).fit(x, y)
    start = perf_counter()
    best_k = select(model, x, y).best_k
    middle = perf_counter()
    real = model.check_structure().real
    return best_k, middle - start, real, perf_counter() - middle


@click.command(help=__doc__)
@click.option("--case", "cases", type=click.Choice(TRUE_K), multiple=True, default=list(TRUE_K))
@click.option(
    "--criterion", "criteria", type=click.Choice(CRITERIA), multiple=True, default=CRITERIA
)
@click.option("--rows", type=click.IntRange(1), default=3000, show_default=True)
@click.option("--seeds", type=click.IntRange(1), default=10, show_default=True)
@click.option("--first-seed", type=click.IntRange(0), default=1000, show_default=True)
def main(
    cases: tuple[str, ...], criteria: tuple[str, ...], rows: int, seeds: int, first_seed: int
) -> None:
    print("| Case | Criterion | Right k | Median s | Right verdict | Median s | k by seed |")
    print("|---|---|---|---|---|---|---|")
    missed = False
    for case in cases:
        for criterion in criteria:
            trials = [trial(case, criterion, rows, first_seed + i) for i in range(seeds)]
            ks, selecting, real, checking = np.transpose(trials)
            right_k, right_verdict = (ks == TRUE_K[case]).sum(), (real == (TRUE_K[case] > 1)).sum()
            missed |= 10 * min(right_k, right_verdict) < 9 * seeds
            print(
                f"| {case} | {criterion} | {right_k}/{seeds} | {np.median(selecting):.1f} "
                f"| {right_verdict}/{seeds} | {np.median(checking):.1f} "
                f"| {' '.join(f'{k:.0f}' for k in ks)} |",
                flush=True,
            )
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
