"""The Palmer penguins, shipped with the package.

Collected by Kristen Gorman and the Palmer Station Long Term Ecological Research programme, and
published under CC0 in Horst, Hill and Gorman (2020), *palmerpenguins: Palmer Archipelago
(Antarctica) penguin data*, doi:10.5281/zenodo.3960218.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def penguins_path() -> Path:
    """Return the path of the penguins' CSV file."""
    return Path(__file__).with_name("penguins.csv")


def load_penguins() -> pd.DataFrame:
    """Load the Palmer penguins (Horst, Hill and Gorman 2020, CC0).

    Returns
    -------
    DataFrame of shape (344, 8)
        Species, island, four body measurements, sex and year. Two birds were not measured.
    """
    import pandas as pd

    return pd.read_csv(penguins_path())
