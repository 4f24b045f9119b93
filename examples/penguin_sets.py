"""Three sets of penguin measurements, and local multiple correspondence analysis.

Data: Palmer penguins, by Allison Horst, Alison Hill and Kristen Gorman (CC0).
"""

import pandas as pd

from typoclass import TypologicalGCCA
from typoclass.datasets import load_penguins

penguins = load_penguins()
sets = [["bill_length_mm", "bill_depth_mm"], ["flipper_length_mm"], ["body_mass_g"]]
together = TypologicalGCCA(1, 1, sets=sets).fit(penguins)
apart = TypologicalGCCA(3, 1, sets=sets, criterion="mixture").fit(penguins)

print("How well bill, flipper and mass agree on one component (3 would be perfect):")
print(f"  all penguins  {together.eigenvalues_[0, 0]:.2f}")
for i, (agreement,) in enumerate(apart.eigenvalues_):
    commonest = penguins.species[apart.labels_ == i].mode()[0]
    print(f"  cluster {i}     {agreement:.2f}, mostly {commonest}")
print("Much of the overall agreement lies between the species, not within them.\n")

traits = penguins[["species", "island", "sex"]].assign(
    mass=pd.qcut(penguins.body_mass_g, 3, labels=["light", "middling", "heavy"])
)
print("Multiple correspondence analysis: each category's mean score")
print(TypologicalGCCA(1).fit(traits).clusters_[0].category_means.round(2))
