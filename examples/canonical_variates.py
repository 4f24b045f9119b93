"""Canonical variates of wines, and of digits with more pixels than rows.

Data, as bundled with scikit-learn, from the UCI Machine Learning Repository: wines by M. Forina
and others; handwritten digits by E. Alpaydin and C. Kaynak.
"""

import warnings

import numpy as np
from sklearn.datasets import load_digits, load_wine

from typoclass import TypologicalCVA
from typoclass.errors import TypoclassWarning

wine = load_wine(as_frame=True)
fit = TypologicalCVA(1).fit(wine.data, wine.target).clusters_[0]
print("Three cultivars of wine: each axis's part, and whether the means differ from it on")
print(fit.anova[["between", "share", "F"]].round(2).join(fit.significance["p"]), end="\n\n")
print("Canonical means, with the 95% radii for the true mean and for a new wine")
print(fit.canonical_means.join(fit.radii).round(3), end="\n\n")
print("How cultivar 2 departs from the average wine, as a sum of two profiles")
print(fit.decompose(2)[["alcohol", "flavanoids", "color_intensity", "proline"]].round(2))

X, y = load_digits(return_X_y=True)
few = np.concatenate([np.flatnonzero(y == digit)[:4] for digit in range(10)])
rest = np.delete(np.arange(len(y)), few)
print(f"\nDigits: {len(few)} rows of {X.shape[1]} pixels, so W is singular. Share classed rightly:")
warnings.simplefilter("ignore", TypoclassWarning)
for metric in ("range", "intersection", "combined"):
    model = TypologicalCVA(1, metric=metric).fit(X[few], y[few])
    seen, unseen = model.score(X[few], y[few]), model.score(X[rest], y[rest])
    print(f"  {metric:<13} {seen:.2f} of those rows, {unseen:.2f} of {len(rest):,} others")
print(model.notes_[-1])
