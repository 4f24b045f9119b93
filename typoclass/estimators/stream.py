"""What `stream()` returns: a fit that answers rows as they arrive."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from typoclass.data import Source
from typoclass.errors import InputError
from typoclass.estimators.arguments import ArgumentReader
from typoclass.estimators.row_indexes import row_index
from typoclass.estimators.warning import warn
from typoclass.results.live import LiveScorer, RecordScorer
from typoclass.results.row_outputs import RowOutputs
from typoclass.results.rows import WriteRequest
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.json_records import flat_record

if TYPE_CHECKING:
    import pandas as pd


class Stream:
    """Answers rows in the order in which they are given, and holds none of them."""

    def __init__(self, reader: ArgumentReader, request: WriteRequest) -> None:
        self._reader = reader
        self._live = LiveScorer(reader.fitted, request, _warn)
        self._records = RecordScorer(self._live, ReadOptions())

    def answer(self, X: Any, y: Any = None, **others: Any) -> Any:
        """Answer the next rows, with the columns that `typoclass predict` writes.

        Parameters
        ----------
        X : dict, list of dict, or array-like of shape (n_rows, n_columns)
            A record holds the columns of X and, if it has them, of y. One with a bad value gets
            cluster −1 and a warning.
        y, **others : as in `assign`, optional
            Only beside an array or a frame.

        Returns
        -------
        dict, list of dict or DataFrame
            As X is. A frame has X's index, if that has one.
        """
        if isinstance(X, Mapping):
            return self.answer([X], y, **others)[0]
        if not (isinstance(X, list) and all(isinstance(each, Mapping) for each in X)):
            return self._frame(X, self._reader.to_score(X, y, **others))
        if y is not None or others:
            raise InputError(
                "A record (a dict) holds all the columns of its row, so pass no other arguments "
                "with it."
            )
        records = [flat_record([(str(key), v) for key, v in each.items()]) for each in X]
        answers, faults = self._records.answer(records)
        warn([f"A record {fault}, so it gets cluster −1." for fault in faults.values()])
        return answers

    def _frame(self, X: Any, source: Source) -> "pd.DataFrame":
        import pandas as pd

        result, asked = self._live.result, self._live.request
        whole = len(source.sets) == len(result.variables.sets)
        answers = RowOutputs.of(
            result, whole, asked.probabilities, asked.memberships, asked.density
        )
        pairs = zip(self._live.fields(answers), self._live.answer(source, answers), strict=True)
        columns = {
            f.name: column
            if f.categories is None
            else pd.Categorical.from_codes(column, [*f.categories])
            for f, column in pairs
        }
        index = row_index(X)
        return pd.DataFrame(
            columns, index if index is not None and len(index) == source.n_rows else None
        )


def _warn(note: str) -> None:
    warn([note])
