"""A fitted estimator in a notebook, and its report."""

from typoclass import TypologicalCCA
from typoclass.datasets import load_penguins

PENGUINS = load_penguins().rename(columns={"body_mass_g": "<b>mass</b>"})
X, Y = PENGUINS[["bill_length_mm", "flipper_length_mm"]], PENGUINS[["<b>mass</b>"]]


def test_a_notebook_shows_the_parameters_and_then_the_findings():
    model = TypologicalCCA(1)
    assert "n_clusters=1" in model._repr_mimebundle_()["text/html"]
    shown = model.fit(X, Y)._repr_mimebundle_()["text/html"]
    assert shown == model._repr_html_()
    assert "342" in shown and "<b>mass" not in shown


def test_an_estimator_writes_its_report(tmp_path):
    TypologicalCCA(1).fit(X, Y).report(tmp_path / "report.html")
    assert "&lt;b&gt;mass" in (tmp_path / "report.html").read_text()
