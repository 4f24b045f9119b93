"""Every example runs, offline, and prints its findings."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
#: The arguments that keep an example small.
SMALL = {"flights": ["3000"], "wages": ["700"]}
FINDINGS = {
    "canonical_variates": ["794.65", "intersection"],
    "cells": ["700 cells, 765 genes", "typoclass: 0.", "CD14+ Monocyte"],
    "digits": ["k = 1: 0.891", "cluster 4:"],
    "directions": ["% from around 19"],
    "fields": ["50 winters, 450 sea cells", "Axis 2: canonical correlation"],
    "flights": ["3,000 flights", "Cluster 2:"],
    "mobility": ["3,498 men, Φ² = 0.405", "Table 1:"],
    "penguin_sets": ["mostly Adelie", "mostly Chinstrap", "mostly Gentoo"],
    "redundancy": ["k = 1: sizes [6000]", "k = 3: sizes"],
    "wages": ["700 men", "ethnicity=afam (vs cauc)", "parttime=yes", "100 people"],
}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = [str(tmp_path / "picture.png")] if path.stem == "picture" else []
    monkeypatch.setattr(sys, "argv", [str(path), *SMALL.get(path.stem, arguments)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed or any(tmp_path.iterdir())
    for finding in FINDINGS.get(path.stem, []):
        assert finding in printed
