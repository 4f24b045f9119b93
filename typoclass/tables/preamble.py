"""Find the end of a block of comments that would crowd the table out of its first rows."""

import re
from collections import deque
from collections.abc import Iterable

from typoclass.tables.headers import COMMENT

#: So many lines of the block are left, since the header may be among them.
LEFT = 6
#: Prose without a mark of comment is followed for so many lines.
MOST_PROSE = 20_000
_RUN = 5
_NUMBER_FIELD = re.compile(r'(^|[,;|\t])[ "]*[-+(]?[$€£]?[.,]?[0-9][-+.,0-9eE%) ]*"?([,;|\t]|$)')


def preamble_lines(lines: Iterable[str]) -> int:
    """Count the lines that lie well above the table: marked comments, or prose of another shape."""
    recent: deque[bool] = deque(maxlen=_RUN)
    shapes: list[tuple[int, ...]] = []  # of the unmarked lines
    places: list[int] = []
    marked = 0
    for i, line in enumerate(lines):
        if not (line := line[:2000].strip(" \n")):
            continue
        if not shapes and COMMENT.match(line) and not (_is_id(line) and _has_numbers(line)):
            marked = i + 1
            continue
        shapes.append(tuple(map(re.sub(r'"[^"]*"', "", line).count, ",;|\t")))
        places.append(i)
        recent.append(_has_numbers(line))
        if len(recent) == _RUN and all(recent):
            above = shapes[:-_RUN]
            # Rows of the table have at least its separators, whatever they hold.
            cut = max(range(4), key=shapes[-1].__getitem__)
            alike = sum(shape[cut] >= max(shapes[-1][cut], 1) for shape in above)
            is_table = any(shapes[-1]) or " " in line
            if is_table and len(above) > 3 * LEFT and 2 * alike < len(above):
                first = len(above)
                while first and shapes[first - 1][cut] >= max(shapes[-1][cut], 1):
                    first -= 1
                return places[max(first - LEFT, 0)]
            break
        if len(shapes) > MOST_PROSE or (len(shapes) == 50 and _are_rows(shapes)):
            break
    return max(marked - LEFT, 0)


def _is_id(line: str) -> bool:
    return bool(re.match(r"#\w+[,;|\t]", line))


def _has_numbers(line: str) -> bool:
    words = line.split()
    figures = sum(bool(re.fullmatch(r"[-+]?[0-9][-+.,:0-9eE]*", word)) for word in words[:20])
    return 2 * figures >= min(len(words), 20) or bool(_NUMBER_FIELD.search(line))


def _are_rows(shapes: list[tuple[int, ...]]) -> bool:
    """Say whether most of these lines have some separator twice or more."""
    return any(2 * sum(n > 1 for n in counts) > len(counts) for counts in zip(*shapes, strict=True))
