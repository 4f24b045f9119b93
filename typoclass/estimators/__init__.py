"""The scikit-learn estimators: `TypologicalCCA` is in the module `cca`, and so on."""
