"""The verdicts on real tables whose classes the fit finds, shuffled and sorted by class.

FOLDER is that of suite.py. A table counts if the fit of its shuffled rows has an ARI of 0.5.
"""

import warnings
from pathlib import Path

import click
import numpy as np
from measuring import print_head, print_row
from sklearn.metrics import adjusted_rand_score
from suite import tables

import typoclass
from typoclass import TypologicalPCA


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="A table's name; repeatable.")
def main(folder: Path, only: tuple[str, ...]) -> None:
    warnings.simplefilter("ignore", typoclass.TypoclassWarning)
    print_head("Table", "k", "ARI", "Shuffled", "Sorted", "`select`, shuffled", "Sorted")
    for name, rows, classes in (each for each in tables(folder) if each[0] in only or not only):
        shuffled = np.random.default_rng(0).permutation(len(rows))
        model, orders = TypologicalPCA(len({*classes})), (shuffled, classes.argsort(kind="stable"))
        if (ari := adjusted_rand_score(classes[shuffled], model.fit_predict(rows[shuffled]))) < 0.5:
            continue
        verdicts = (
            model.check_structure().verdict,
            model.fit(rows[orders[1]]).check_structure().verdict,
        )
        ks = range(1, 7)
        chosen = (
            typoclass.select(model, rows[o], None, ks, stability=False).best_k for o in orders
        )
        print_row([name, model.n_clusters, f"{ari:.2f}", *verdicts, *chosen])


if __name__ == "__main__":
    main()
