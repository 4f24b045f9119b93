"""Is a table of social mobility one population, or two laid over each other?

    python examples/mobility.py

The occupational status of 3,498 British men against their fathers', from 1 (highest) to 8. The
table is `occupationalStatus` in R, which takes it from L. A. Goodman (1979), Journal of the
American Statistical Association 74, 537-552.
"""

import warnings

import pandas as pd

from typoclass import TypoclassWarning, TypologicalCA

MOBILITY = pd.DataFrame(
    [
        [50, 19, 26, 8, 7, 11, 6, 2],
        [16, 40, 34, 18, 11, 20, 8, 3],
        [12, 35, 65, 66, 35, 88, 23, 21],
        [11, 20, 58, 110, 40, 183, 64, 32],
        [2, 8, 12, 23, 25, 46, 28, 12],
        [12, 28, 102, 162, 90, 554, 230, 177],
        [0, 6, 19, 40, 21, 158, 143, 71],
        [0, 3, 14, 32, 15, 126, 91, 106],
    ],
    index=pd.RangeIndex(1, 9, name="father"),
    columns=pd.RangeIndex(1, 9, name="son"),
)


def describe(title: str, fit: TypologicalCA) -> None:
    print(f"\n{title}")
    if len(fit.clusters_) > 1:
        print(fit.cell_clusters_.replace(-1, ".").to_string())
    for i, cluster in enumerate(fit.clusters_):
        test, first = cluster.chi_square, cluster.inertias.loc[1]
        print(
            f"  Table {i}: {test['n']:,.0f} men, Φ² = {test['phi2']:.3f}, "
            f"{first['share']:.0%} of it on the first axis."
        )
    for note in fit.notes_:
        print(f"  {note}")


def main() -> None:
    warnings.simplefilter("ignore", TypoclassWarning)  # the notes are printed in place
    whole = TypologicalCA(n_clusters=1).fit_table(MOBILITY)
    describe("The classical analysis", whole)
    scale = whole.clusters_[0].row_coordinates[1]
    print("  Fathers on that axis:", ", ".join(f"{i}: {x:+.2f}" for i, x in scale.items()))

    describe("The two most associated tables", TypologicalCA().fit_table(MOBILITY))
    even = TypologicalCA(goal="independence", min_cluster_size=0.2).fit_table(MOBILITY)
    describe("The two most independent tables, each with a fifth of the men or more", even)


if __name__ == "__main__":
    main()
