"""Find the columns of fixed-width text, and save it with tabs, line for line.

Text that any run of spaces parts into the same number of fields needs none of this. The rest has
blank cells, cells that touch, or spaces inside its names or values.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice, pairwise, zip_longest
from statistics import median

import numpy as np

from typoclass.errors import InputError
from typoclass.tables.decoding import TextFile
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.notation import decimal_marks, is_gap

#: The columns are found from so many first lines, and so many more that are unlike those.
SAMPLE_LINES = 400
_LONGEST_LINE = 2**15
_RULE = re.compile(r"\s*[-=_]{3}[-=_+ ]*")
_DIGITS = "0123456789.,"
Span = tuple[int, int]


@dataclass(frozen=True)
class FixedWidthLayout:
    """Where the columns lie.

    Attributes
    ----------
    cuts : the position at which each column starts, but the first
    tight : the cuts that may part characters which touch
    top : the index of the first row of data; what lies above it need not fit the columns
    names : by the index of its line, a header that is not cut like the data
    """

    cuts: list[int]
    tight: frozenset[int]
    top: int
    names: dict[int, list[str]]

    def cells(self, line: str) -> list[str] | None:
        """Cut a line, unless that would cut through a word."""
        if any(_crosses(line, cut) for cut in self.cuts if cut not in self.tight):
            return None
        return [line[a:b].strip() for a, b in pairwise([0, *self.cuts, None])]


def find_layout(file: TextFile, options: ReadOptions) -> FixedWidthLayout | None:
    """Return the columns that `widths` gives, or that the text shows and needs."""
    if options.widths:
        cuts = list(accumulate(options.widths))
        return FixedWidthLayout(cuts, frozenset(cuts), 0, {})
    skip = options.skip_rows or 0
    lines = (pair for pair in islice(enumerate(_lines(file)), skip, None) if _has_cells(pair[1]))
    first = list(islice(lines, 20))
    if not any("  " in f" {line}" for _, line in first) or len(first[-1][1]) > _LONGEST_LINE:
        return None
    first += islice(lines, SAMPLE_LINES)
    places, texts = [i for i, _ in first], [line for _, line in first]
    start, stop = _extent(places, texts)
    # The line above the data may hold units, with the header straight above that.
    is_pair = start > 1 and places[start - 2] + 1 == places[start - 1]
    above, body = texts[max(start - 1 - is_pair, 0) : start], texts[start:stop]
    if not body or _is_delimited(above, body):
        return None
    usual = Counter(len(line.split()) for line in body).most_common(1)[0][0]
    unlike = list(islice((line for _, line in lines if len(line.split()) != usual), SAMPLE_LINES))
    body += [line for line in unlike if len(line) <= _LONGEST_LINE and _numbers_in(line)]
    is_regular = all(len(line.split()) == usual for line in body)
    fields = [part for field in _runs(body) for part in _apart(field, body)]
    # A word for each value is a plain header, unless its padding sets two of them over one column.
    plain = (line for line in above if len(line.split()) == usual)
    most = max(usual, len(fields))
    if is_regular and any(not _is_padded(h) or _covered(h, fields) >= most for h in plain):
        return None

    # Of the lines just above the data, the header is that with a word over the most columns.
    headers = dict(zip(places[start - len(above) : start], above, strict=True))
    headers = headers or _commented(file, places[start] - 1)
    named = {i: _covered(line, fields) for i, line in headers.items() if len(line.split()) > 1}
    i = max(named, key=lambda i: (named[i], i + 1 in places), default=-1)
    names: dict[int, list[str]] = {}
    if named and len(words := headers[i].split()) == len(fields) and not _is_padded(headers[i]):
        names[i] = words  # such a header need not line up
    elif 2 * named.get(i, 0) > len(fields):
        fields, names[i] = _under(headers[i], fields, body)
    has_spaces = any(" " in name for header in names.values() for name in header)
    if is_regular and len(fields) == usual and not (has_spaces and all(names[i][1:])):
        return None
    if len(fields) < 2 or not all(_is_column(field, body) for field in fields):
        return None
    # Spare room belongs to the side on which a column is ragged: that is where longer values go.
    cuts = [b[0] if _flush(a, body) == "left" else a[1] for a, b in pairwise(fields)]
    tight = frozenset(cut for cut in cuts if any(_crosses(line, cut) for line in body))
    return FixedWidthLayout(cuts, tight, places[start], names)


def save_with_tabs(
    file: TextFile, layout: FixedWidthLayout, options: ReadOptions, target: str
) -> str:
    """Write a line for each line, and return a note on what was assumed."""
    misfit, example = 0, None
    with open(target, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        for i, line in enumerate(_lines(file)):
            if i in layout.names:
                writer.writerow(layout.names[i])
            elif not _has_cells(line):
                comment = line.replace('"', "'") if line.startswith("#") else ""
                stream.write(f"{comment}\n")
            elif (cells := layout.cells(line)) is None or i < (options.skip_rows or 0):
                # A title or a footnote. Only further rows, or numbers, show that it is neither.
                if not misfit and i >= layout.top and cells is None:
                    misfit = i + 1
                if misfit and 2 * _numbers_in(line) > len(line.split()):
                    raise _misfit(misfit, file.path)
                writer.writerow([line.strip()])
            elif misfit and _numbers_in(" ".join(cells)):
                raise _misfit(misfit, file.path)
            else:
                if options.widths and cells.pop():
                    raise _misfit(i + 1, file.path)
                writer.writerow(cells)
                example = example or (cells if i >= layout.top else None)
    widths = ",".join(str(b - a) for a, b in pairwise([0, *layout.cuts][:13]))
    return (
        f"{file.path} was read as fixed-width text, with widths {widths}… and the first row "
        f"{' | '.join((example or [])[:12])!r}; if that is wrong, give `widths`."
    )


def _misfit(number: int, path: str) -> InputError:
    return InputError(
        f"Line {number} of {path} does not line up with its fixed-width columns; correct the "
        "line, or give the width of every column with `widths`."
    )


def _lines(file: TextFile) -> Iterator[str]:
    with file.open() as stream:
        for line in iter(partial(file.line, stream), ""):
            yield file.mend(line).rstrip(" \n\x1a")


def _commented(file: TextFile, i: int) -> dict[int, str]:
    """Return this line without its mark, if it is a comment: such a one may be the header."""
    line = next(islice(_lines(file), i, None)) if i >= 0 else ""
    return {i: f" {line[1:]}"} if line.startswith("#") else {}


def _has_cells(line: str) -> bool:
    return bool(line) and not line.startswith("# ") and not _RULE.fullmatch(line)


def _is_padded(line: str) -> bool:
    return "  " in line.strip()


def _crosses(line: str, cut: int) -> bool:
    return 0 < cut < len(line) and line[cut - 1] != " " != line[cut]


def _is_number(text: str) -> bool:
    return bool(decimal_marks(text)) or is_gap(text)


def _numbers_in(line: str) -> int:
    return sum(word[-1].isdigit() and word[0] in "+-" + _DIGITS for word in line.split())


def _extent(places: Sequence[int], lines: Sequence[str]) -> Span:
    """Return the first row of data and the end of the last, by their numbers."""
    counts = [_numbers_in(line) for line in lines]
    if not (usual := median(counts)):  # a table of words
        return 1, len(lines)
    # A title has a year among its words, and stands above words or a gap.
    data = [
        2 * n >= usual and n + len(line.split("  ")) >= len(line.split()) / 2
        for n, line in zip(counts, lines, strict=True)
    ]
    starts = (i for i in range(len(lines) - 1) if data[i] and data[i + 1])
    start = next((i for i in starts if counts[i] >= usual or places[i + 1] == places[i] + 1), 0)
    while start > 1 and counts[start - 1] and "  " in lines[start - 1].strip():
        start -= 1
    stop = len(lines)
    while stop > start and not (counts[stop - 1] >= usual or "  " in lines[stop - 1]):
        stop -= 1
    return start, stop


def _is_delimited(above: Sequence[str], body: Sequence[str]) -> bool:
    """A comma may also be a decimal mark, or lie inside a name."""
    if any("\t" in line or '"' in line for line in body):
        return True
    if any(2 * sum(mark in line for line in body) > len(body) for mark in ";|"):
        return True
    if 2 * sum("," in line for line in body) <= len(body):
        return False
    has_header = bool(above) and "," not in above[-1] and "  " in above[-1].strip()
    return not has_header or any(re.search(r"\d,\s| ,", line) for line in body)


def _runs(lines: Sequence[str]) -> list[Span]:
    """Return the stretches between the positions that are blank in every line."""
    width = max(map(len, lines)) + 1
    letters = np.array([line.ljust(width) for line in lines]).view(np.uint32).reshape(-1, width)
    edges = np.flatnonzero(np.diff((letters != ord(" ")).any(axis=0), prepend=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _pieces(field: Span, lines: Sequence[str]) -> list[str]:
    return [piece for line in lines if (piece := line[slice(*field)]).strip()]


def _apart(field: Span, lines: Sequence[str]) -> Iterator[Span]:
    """Part numbers that touch in some lines, where the other lines show the first to end."""
    start, stop = field
    pieces = _pieces(field, lines)
    for end in sorted({match.end() for p in pieces if (match := re.match(r" *\S+(?= +\S)", p))}):
        firsts = _pieces((start, start + end), lines)
        if all(len(first.rstrip()) == end and _is_number(first.strip()) for first in firsts):
            rests = _pieces((start + end, stop), lines)
            if all(re.match(r" *[-+]?\.?\d", rest) for rest in rests):
                yield start, start + end
                yield from _apart((start + end, stop), lines)
                return
    yield field


def _overlap(a: Span, b: Span) -> int:
    """Count the positions in common, or below zero those between."""
    return min(a[1], b[1]) - max(a[0], b[0])


def _words(line: str) -> list[Span]:
    return [match.span() for match in re.finditer(r"\S+", line)]


def _covered(line: str, fields: Sequence[Span]) -> int:
    """Count the columns that have a word of this line nearer to them than to any other."""
    return len({max(fields, key=partial(_overlap, word)) for word in _words(line)}) + sum(
        sum(_overlap(word, field) > 0 for field in fields) > 1 for word in _words(line)
    )


def _under(header: str, fields: list[Span], body: Sequence[str]) -> tuple[list[Span], list[str]]:
    """Join and part the columns as the header shows, and return them with their names."""
    words = _words(header)
    joined = fields[:1]
    for field in fields[1:]:
        if _is_rest(joined[-1], field, words, body):
            joined[-1] = (joined[-1][0], field[1])
        else:
            joined.append(field)
    columns: list[Span] = []
    names: list[str] = []
    for field, above in sorted(_owners(words, joined).items()):
        phrases = above[:1]
        for word in above[1:]:
            if word[0] == phrases[-1][1] + 1:
                phrases[-1] = (phrases[-1][0], word[1])
            else:
                phrases.append(word)
        cuts = [_parting(a, b, field, phrases, body) for a, b in pairwise(phrases)]
        columns += pairwise([field[0], *cuts, field[1]])
        names += [header[slice(*phrase)] for phrase in phrases] or [""]
    return columns, names


def _is_rest(first: Span, second: Span, words: list[Span], body: Sequence[str]) -> bool:
    """Say whether two stretches are halves of values such as "site 1", whose spaces line up."""
    left, right = (_pieces(field, body) for field in (first, second))
    numeric = [all(_is_number(piece.strip()) for piece in side) for side in (left, right)]
    if second[0] != first[1] + 1 or all(numeric):
        return False
    over = [word for word in words if _overlap(word, second) > 0]
    if all(_overlap(word, first) > 0 for word in over):
        return True
    is_named = any(_overlap(word, first) > 0 for word in words)
    one_name = not is_named or any(word[1] + 1 == over[0][0] for word in words)
    # A first word is the same in every value or, set flush right, only the longer values have one.
    is_prefix = len(set(left)) == 1 or (not numeric[1] and len(left) < len(right))
    return one_name and is_prefix and not numeric[0]


def _owners(words: list[Span], fields: list[Span]) -> dict[Span, list[Span]]:
    """Give each word of a header to a column. One over no values may be an empty column."""
    nearest = {word: max(fields, key=partial(_overlap, word)) for word in words}
    owner = {word: field for word, field in nearest.items() if _overlap(word, field) > 0}
    owned: dict[Span, list[Span]] = {field: [] for field in fields}
    # A loose word is of one name with a neighbour: on its left if that name starts with its
    # column, and otherwise on its right.
    for before, word in pairwise(words):
        follows = before in owner and word[0] == before[1] + 1
        if follows and word not in owner and owner[before][1] != before[1]:
            owner[word] = owner[before]
    for word, after in reversed(list(pairwise(words))):
        if after in owner and after[0] == word[1] + 1:
            owner.setdefault(word, owner[after])
    for before, word in zip_longest([(-2, -2), *words[:-1]], words):
        if word not in owner:
            free = [field for field in fields if field not in owner.values()]
            taken = [_overlap(word, field) for field in owner.values() if field[0] > word[0]]
            ahead = [
                f for f in free if f[0] > word[0] and all(_overlap(word, f) > t for t in taken)
            ]
            owner[word] = owner[before] if word[0] == before[1] + 1 else (ahead or [word])[0]
        owned.setdefault(owner[word], []).append(word)
    return owned


def _parting(name: Span, after: Span, field: Span, names: list[Span], body: Sequence[str]) -> int:
    """Between two names over one stretch, choose the cut that parts the fewest like characters."""

    def harm(cut: int) -> int:
        pairs = (line[cut - 1 : cut + 1] for line in body if _crosses(line, cut))
        return sum(
            1 + (b != "-" and (a in _DIGITS) == (b in _DIGITS)) for a, b in map(tuple, pairs)
        )

    cuts = range(name[1], after[0] + 1)
    from_left = names[0][0] == field[0] and names[-1][1] != field[1]
    return min(reversed(cuts) if from_left else cuts, key=harm)


def _flush(field: Span, body: Sequence[str]) -> str | None:
    """Return what a column's values line up by, if anything."""
    pieces = _pieces(field, body)
    values = [piece for piece in pieces if not is_gap(piece.strip())]
    places = {
        "right": {len(piece.rstrip()) for piece in values},
        "left": {len(piece) - len(piece.lstrip()) for piece in values},
        "point": {len(re.split(r"[.,]", piece.rstrip())[0]) for piece in values},
    }
    return next((side for side, offsets in places.items() if len(offsets) <= 1), None)


def _is_column(field: Span, body: Sequence[str]) -> bool:
    """Say whether a stretch holds values that line up, one to a line."""
    values = [piece.strip() for piece in _pieces(field, body)]
    several = (v for v in values if " " in v and not _is_number(v))
    crowded = any("  " in v or all(map(_is_number, v.split())) for v in several)
    return _flush(field, body) is not None and not crowded
