"""The tables that follow the overview, in the terminal and on the page alike."""

from collections.abc import Iterator

from typoclass.report.description_table import by_cluster
from typoclass.report.estimates import side_by_side, transitions
from typoclass.report.facts import LOG_ODDS
from typoclass.report.item_table import profiles
from typoclass.report.text_table import TextTable, text_table
from typoclass.results.item_probabilities import has_items
from typoclass.results.result import Result


def main_tables(result: Result, size: tuple[int, int]) -> Iterator[tuple[str, TextTable]]:
    """Give those that the result has, each with its heading."""
    if table := transitions(result):
        yield "Transitions", table
    if result.model.shows_axes and has_items(result):
        yield "The items", profiles(result)
    if result.model.regresses:
        yield "Coefficients", side_by_side(result)
    if (logits := result.tables().get("concomitant")) is not None:
        yield "What the shares depend on", text_table("concomitant", logits, size, [LOG_ODDS])
    if result.described:
        yield "The clusters by other columns", by_cluster(result)
