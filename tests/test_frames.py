"""`set_output`, and Polars frames as input."""

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context

import typoclass
from typoclass.datasets import load_penguins

PENGUINS = load_penguins().iloc[::-1]
X, Y = ["bill_length_mm", "flipper_length_mm"], ["bill_depth_mm", "body_mass_g"]
CASES = {
    "PCA": (X, None),
    "CCA": (X, Y),
    "Regression": (X, Y),
    "LDA": (X, "species"),
    "CVA": (X, "species"),
    "CA": ("island", "species"),
    "GCCA": (X + Y, None),
    "Analysis": (X, Y),
}


def listed(scores):
    return list(scores) if isinstance(scores, tuple) else [scores]


@pytest.mark.filterwarnings("ignore::typoclass.TypoclassWarning")
@pytest.mark.parametrize("library", [pd, pl], ids=lambda each: each.__name__)
@pytest.mark.parametrize("name", CASES)
def test_every_transformer_gives_frames(name, library):
    data = PENGUINS if library is pd else pl.from_pandas(PENGUINS)
    x, y = (None if columns is None else data[columns] for columns in CASES[name])
    fit = getattr(typoclass, f"Typological{name}")(1)
    plain = [fit.fit_transform(x, y), *listed(fit.transform(x, y))]
    assert list(fit.feature_names_in_) == list(np.atleast_1d(CASES[name][0]))
    fit.set_output(transform=library.__name__)
    frames = [fit.fit_transform(x, y), *listed(fit.transform(x, y))]
    for frame, values in zip(frames, plain, strict=True):
        assert isinstance(frame, library.DataFrame)
        assert list(frame.columns) == list(fit.get_feature_names_out())
        assert library is pl or frame.index.equals(PENGUINS.index)
        assert_allclose(frame.to_numpy(), values)


def test_lazy_scores_are_computed_for_a_frame_and_the_global_setting_counts():
    x, y = (dask.array.from_array(PENGUINS[each].to_numpy()) for each in (X, Y))
    fit = typoclass.TypologicalCCA(1).fit(x, y)
    lazy = fit.transform(x, y)
    with config_context(transform_output="polars"):
        for frame, scores in zip(fit.transform(x, y), lazy, strict=True):
            assert_allclose(frame.to_numpy(), scores.compute())


def test_polars_columns_keep_their_names_kinds_and_gaps():
    columns, data = ["sex", "body_mass_g", "island"], pl.from_pandas(PENGUINS)
    data = data.with_columns(pl.col("island").cast(pl.String).cast(pl.Categorical))
    fit = typoclass.TypologicalPCA(2, n_init=1).fit(data[X])
    pd.testing.assert_frame_equal(fit.describe(data[columns]), fit.describe(PENGUINS[columns]))
    assert_allclose(fit.transform(data[X[::-1]]), fit.transform(PENGUINS[X]))
