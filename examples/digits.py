"""Is a handwritten digit odd or even? No one axis tells, but a few local ones do.

    python examples/digits.py

The data are E. Alpaydin and C. Kaynak's Optical Recognition of Handwritten Digits (UCI Machine
Learning Repository), as bundled with scikit-learn: 1,797 images of 8 × 8 pixels.
"""

import warnings

import numpy as np
from sklearn.datasets import load_digits

from typoclass import TypologicalLDA
from typoclass.errors import TypoclassWarning

TRAIN = 1200


def main() -> None:
    pixels, digits = load_digits(return_X_y=True)
    parity = np.where(digits % 2, "odd", "even")
    # Pixels at the edge are blank in whole clusters, and each would be named.
    warnings.filterwarnings("ignore", "Column.* constant", TypoclassWarning)

    print(f"Accuracy on {len(digits) - TRAIN} images that the fit did not see")
    for k in (1, 2, 5):
        model = TypologicalLDA(k, criterion="likelihood", n_init=2)
        model.fit(pixels[:TRAIN], parity[:TRAIN])
        print(f"  k = {k}: {model.score(pixels[TRAIN:], parity[TRAIN:]):.3f}")

    print("\nThe digits in each cluster (the fit saw only their parity)")
    for i, fit in enumerate(model.clusters_):
        counts = np.bincount(digits[:TRAIN][model.labels_ == i])
        common = ", ".join(map(str, np.flatnonzero(counts > 0.1 * counts.sum())))
        print(
            f"  cluster {i}: {counts.sum()} images, mostly of {common}; "
            f"between / total {fit.eigenvalues[0]:.2f}"
        )


if __name__ == "__main__":
    main()
