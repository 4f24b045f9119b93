"""The library names a setting once, and each front end spells it its own way."""

import pytest

from typoclass.cli.spelling import respell


@pytest.mark.parametrize(
    ("python", "flags", "keys"),
    [
        ("lower `n_components`", "lower --axes", "lower fit.axes"),
        ("`random_state=3`", "--seed 3", "fit.seed = 3"),
        ("`sample_weight`, `x`", "--weights, -x", "fit.weights, fit.x"),
        ("use `fit_table`", "use --counts", "use fit.counts"),
        ("with `overwrite=True`", "with --overwrite", "with --redo fit"),
        ("with `keep_sample=True`", "without --no-sample", "with fit.sample = true"),
        ("`keep_sample=False`", "--no-sample", "fit.sample = false"),
        ("`header=False`", "--no-header", "fit.header = false"),
        ('`criterion="likelihood"`', "--criterion likelihood", 'fit.criterion = "likelihood"'),
        ("`sheet='My data'`", "--sheet 'My data'", 'fit.sheet = "My data"'),
        ("`row_dims=['a', 'b']`", "--row-dims a,b", 'fit.row-dims = ["a", "b"]'),
        ("`missing=['NA', '.']`", "--missing NA --missing .", 'fit.missing = ["NA", "."]'),
        ("`shrinkage=0.1`", "--option shrinkage=0.1", "fit.option.shrinkage = 0.1"),
        ("the fit's `identifier`", "the fit's --id", "the fit's export.id"),
    ],
)
def test_a_setting_is_spelled_as_a_flag_or_as_a_key(python, flags, keys):
    assert respell(python, "fit") == flags
    assert respell(python, "fit", as_keys=True) == keys


@pytest.mark.parametrize("message", ["try `select`", "`pip install s3fs`", "Column '`x`' is empty"])
def test_other_words_and_the_users_text_stay(message):
    assert respell(message) == message
