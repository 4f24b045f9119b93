"""Table files as batches of Arrow arrays, whatever their format.

`stacking` joins files into one table, and `signatures` chooses each file's reader: `delimited`,
`excel`, `parquet` or `npy`. `copying` reads a Zarr store in the same way.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import pyarrow as pa


class Reader(Protocol):
    """A table that can be read more than once.

    Attributes
    ----------
    names : of the columns, in order; they may repeat
    notes : what the user should know of how it was read; complete after a whole read
    """

    names: list[str]
    notes: list[str]

    def batches(self, columns: Sequence[int]) -> "Iterator[list[pa.Array]]":
        """Give these columns from the first row, some rows at a time, as text or typed."""
        ...


def quoted(names: Sequence[str], most: int) -> str:
    """List the first few names for a note."""
    shown = ", ".join(map(repr, names[:most]))
    return f"{shown}, …" if len(names) > most else shown
