"""The scikit-learn estimators. `import typoclass` runs this file, so it imports nothing."""
