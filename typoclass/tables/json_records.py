"""Stream JSON records as a table: JSON Lines, or one array of objects."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from typoclass.errors import InputError
from typoclass.tables.binary import batch_rows
from typoclass.tables.decoding import MAX_LINE, TextFile
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.headers import require_width

READ_CHARACTERS = 2**20
# As a Python object, a value takes about this many times the room that it does in Arrow.
_BULK = 16
_BETWEEN = re.compile(r"[\s,\ufeff]*")
Record = dict[str, Any]


class JsonFile:
    """A row for each object, and a column for each key that any of them has.

    What is nested is spread over columns named as `wind.speed` and `at[0]`.
    """

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self.notes: list[str] = []
        self.file = TextFile(path, options.encoding, self.notes)
        self.decoder = json.JSONDecoder(object_pairs_hook=flat_record, strict=False)
        names: Record = {}
        n_rows = 0
        for record in self._records():
            names |= record
            n_rows += 1
            require_width(len(names), path)
        if n_rows == 1 and _is_document(names):
            raise InputError(
                f"{path} is JSON that is not records; give one object a row, with a key for "
                'each column, as pandas writes with orient="records".'
            )
        # A null in place of an object is not a column of its own.
        nests = {name[: cut.start()] for name in names for cut in re.finditer(r"[.\[]", name)}
        self.names = [name for name in names if name not in nests or self._has_values(name)]

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted, size = [self.names[j] for j in columns], batch_rows(_BULK * len(self.names))
        records = self._records()
        while rows := list(islice(records, size)):
            yield [_array([row.get(name) for row in rows]) for name in wanted]

    def _has_values(self, name: str) -> bool:
        return any(record.get(name) is not None for record in self._records())

    def _records(self) -> Iterator[Record]:
        with self.file.open() as stream:
            yield from self._parsed(stream)

    def _parsed(self, stream: IO[str]) -> Iterator[Record]:
        text, at, lines_done, in_array = "", 0, 0, False

        def refill() -> bool:
            nonlocal text, at, lines_done
            if more := stream.read(READ_CHARACTERS):
                lines_done += text.count("\n", 0, at)
                text, at = text[at:] + self.file.mend(more), 0
            return bool(more)

        def fault(place: int, what: str) -> InputError:
            line = lines_done + text.count("\n", 0, place) + 1
            return InputError(f"Line {line} of {self.path} is not a JSON record ({what}).")

        while True:
            at = between.end() if (between := _BETWEEN.match(text, at)) else at
            if at == len(text):
                if refill():
                    continue
                if in_array:
                    raise fault(at, "the array is not closed; the file may be cut short")
                return
            if text[at] == "[]"[in_array]:
                at, in_array = at + 1, not in_array
                continue
            if text[at] in "#/`":  # a comment, or the fence around what was pasted
                if (end := text.find("\n", at)) >= 0 or len(text) > MAX_LINE or not refill():
                    at = len(text) if end < 0 else end
                continue
            if text[at] != "{":
                raise fault(at, f"it has {text[at : at + 20].splitlines()[0]!r} for an object")
            try:
                record, at = self.decoder.raw_decode(text, at)
            except json.JSONDecodeError as error:
                if len(text) - at > MAX_LINE or not refill():
                    raise fault(at, f"{error.msg}; correct or remove it") from None
            except (ValueError, RecursionError) as error:
                raise fault(at, str(error)[:100]) from None
            else:
                yield record


def flat_record(pairs: list[tuple[str, Any]]) -> Record:
    """Flatten an object. Those inside it are flat already."""
    if any(type(value) in (dict, list) for _, value in pairs):
        pairs = [leaf for pair in pairs for leaf in _leaves(*pair)]
    if len(record := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"it has the key {name!r} twice")
    return record


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from ((f"{name}.{key}", inner) for key, inner in value.items())
    elif isinstance(value, list):
        for j, inner in enumerate(value):
            yield from _leaves(f"{name}[{j}]", inner)
    else:
        yield name, value


def _is_document(only: Record) -> bool:
    """Say whether a file's one object holds the rows, and is not one of them."""
    return any("[" in name for name in only) or all("." in name for name in only)


def _array(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # words among numbers, or a long id
        texts = (None if value is None else str(value) for value in values)
        return pa.array([text and text.encode(errors="replace").decode() for text in texts])
