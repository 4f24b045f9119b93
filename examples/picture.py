"""Draw the penguins' global canonical analysis beside the three local ones.

    python examples/picture.py [OUTPUT.png]

The species are not given to the fit; they only name the clusters afterwards.
"""

import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from typoclass import TypologicalCCA, plots
from typoclass.datasets import load_penguins

X = ["bill_length_mm", "flipper_length_mm"]
Y = ["bill_depth_mm", "body_mass_g"]


def draw(path: Path) -> None:
    penguins = load_penguins().dropna(subset=X + Y)
    fit = TypologicalCCA(n_clusters=3, criterion="mixture").fit(penguins[X], penguins[Y])

    figure = Figure(figsize=(11, 3.1), layout="constrained")
    whole, *parts = figure.subplots(1, 4, sharex=True, sharey=True)
    plots.factor_plane(fit, axes=1, ax=whole).get_legend().remove()
    for cluster, ax in enumerate(parts):
        species = penguins["species"][fit.labels_ == cluster].value_counts()
        words = f"{species.iloc[0]} of {species.sum()} are {species.index[0]}"
        plots.factor_plane(fit, cluster, axes=1, ax=ax).set_ylabel("")
        ax.text(0.03, 0.95, words, fontsize=9, va="top", transform=ax.transAxes)
        print(f"Cluster {cluster}: {words}.")
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")


if __name__ == "__main__":
    draw(Path(sys.argv[1]) if sys.argv[1:] else Path(tempfile.mkdtemp(), "penguins.png"))
