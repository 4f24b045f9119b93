"""Latent classes: are they right, honest and quick? See docs/benchmarks.md.

recovery: planted classes of 2- to 5-valued items with 10% gaps, beside the Bayes rule; `select`.
alarms: tables of one population, of which at most 5% may be called real.
coverage: how often the 95% intervals of `items`, and of means by BCH, hold the truth.
large: the passes and the peak memory of 4 and of 40 million rows in Zarr. Needs 1 GB of disk.
"""

import warnings

import numpy as np
import pandas as pd
from measuring import print_head, print_large_fits, print_row, run_parts
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import typoclass
from typoclass import TypologicalLCA


class Population:
    """Classes whose chances of each item's answers are drawn evenly from all that there are."""

    def __init__(self, seed: int, k: int, n_items: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self.shares = rng.dirichlet(np.full(k, 10))
        self.chances = [rng.dirichlet(np.ones(size), k) for size in rng.integers(2, 6, n_items)]

    def draw(self, n_rows: int, seed: int, gaps: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, 1])
        truth = rng.choice(len(self.shares), n_rows, p=self.shares)
        ends = (each.cumsum(axis=1)[:, :-1] for each in self.chances)
        codes = np.column_stack([(rng.random((n_rows, 1)) > e[truth]).sum(axis=1) for e in ends])
        return np.where(rng.random(codes.shape) < gaps, np.nan, codes) if gaps else codes, truth

    def bayes(self, rows: np.ndarray) -> np.ndarray:
        logs = np.log(self.shares)
        for codes, chances in zip(
            np.nan_to_num(rows, nan=-1).astype(int).T, self.chances, strict=True
        ):
            logs = logs + np.log(np.vstack([chances.T, np.ones(len(chances))]))[codes]
        return logs.argmax(axis=1)


def recovery() -> None:
    print_head("Classes", "Bayes ARI", "ARI", "Worst gap", "`select` right")
    for k in (2, 3, 5):
        scores, right = [], 0
        for seed in range(10):
            population = Population(100 * k + seed, k, 12)
            rows, truth = population.draw(5000, seed, gaps=0.1)
            labels = population.bayes(rows), TypologicalLCA(k).fit_predict(rows)
            scores.append([adjusted_rand_score(truth, each) for each in labels])
            right += typoclass.select(TypologicalLCA(), rows, stability=False).best_k == k
        figures = *np.mean(scores, axis=0), -np.diff(scores).min()
        print_row([k, *(f"{each:.3f}" for each in figures), f"{right}/10"])


def alarms() -> None:
    print_head("One population", "Called real", "Levels of one scale", "Of several")
    for name, n_scales, n_answers in [
        ("independent items", 0, 4),
        ("one scale, yes or no", 1, 2),
        ("one scale, five answers", 1, 5),
        ("three scales, four answers", 3, 4),
    ]:
        verdicts = []
        for seed in range(40):
            rng, n_rows = np.random.default_rng([seed, 2]), (500, 3000)[seed % 2]
            loadings = rng.normal(size=(n_scales, 12))
            normal = rng.normal(size=(n_rows, n_scales)) @ loadings + rng.normal(size=(n_rows, 12))
            cuts = np.sort(rng.normal(scale=0.8, size=(n_answers - 1, 1, 12)), axis=0)
            rows = (normal / normal.std(axis=0) > cuts).sum(axis=0).astype(float)
            rows[rng.random(rows.shape) < 0.05] = np.nan
            verdicts.append(TypologicalLCA(2 + seed // 2 % 4).fit(rows).check_structure())
        levels = [each.graded for each in verdicts]
        counts = sum(e.real for e in verdicts), levels.count("one scale"), levels.count("several")
        print_row([name, *(f"{count}/40" for count in counts)])


def coverage() -> None:
    population, means, held = (
        Population(7, 3, 8),
        np.array([0.0, 1.0, 2.0]),
        {"items": [], "BCH": []},
    )
    true = np.vstack([each.T for each in population.chances])
    for seed in range(200):
        rows, truth = population.draw(2000, seed, gaps=0.1)
        outcome = means[truth] + np.random.default_rng([seed, 3]).normal(size=len(truth))
        fit = TypologicalLCA(3).fit(rows)
        order = linear_sum_assignment(-pd.crosstab(truth, fit.labels_).to_numpy())[1]
        table = fit.tables()["items"]
        if len(table) == true.size:  # every answer was given
            lower, upper = (
                table[end].to_numpy().reshape(-1, 3)[:, order] for end in ("lower", "upper")
            )
            held["items"].append((lower <= true) & (true <= upper))
        own = fit.describe(pd.DataFrame({"y": outcome}), method="bch")["y"].iloc[order]
        lower, upper = (own[end].to_numpy().ravel() for end in ("lower", "upper"))
        held["BCH"].append((lower <= means) & (means <= upper))
    print_head("95% intervals of", "Samples", "Cover")
    for name, each in held.items():
        print_row([name, len(each), f"{np.mean(each):.1%}"])


def chunk(n_rows: int, seed: int) -> dict[str, np.ndarray]:
    return {"x": Population(0, 5, 20).draw(n_rows, seed)[0].astype("i1")}


def large() -> None:
    print_large_fits(chunk, "--model", "lca", "-k", 5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", typoclass.TypoclassWarning)
    run_parts(__doc__, recovery, alarms, coverage, large)
