"""What the package says of itself agrees with pyproject.toml."""

import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import typoclass
from typoclass.cli import main
from typoclass.errors import InputError, needs

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_the_version_has_one_source():
    assert "version" not in PROJECT
    assert CliRunner().invoke(main, ["--version"]).output.split()[-1] == typoclass.__version__


@pytest.mark.parametrize("extra", sorted(EXTRAS.keys() - {"bench", "dev", "docs"}))
def test_the_advice_on_an_extra_installs_its_packages(extra, monkeypatch):
    monkeypatch.setitem(sys.modules, "absent", None)
    with pytest.raises(InputError) as caught:
        needs("absent", extra)
    command = shlex.split(str(caught.value).partition("run: ")[2])
    assert command == ["pip", "install", *EXTRAS[extra]]
