"""The columns of a store or a file, and the one way to find columns by name."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property, partial

from typoclass.core.formulas import parsed
from typoclass.data.column import Column, histories
from typoclass.data.derived import derived
from typoclass.data.folding import RowShape
from typoclass.errors import InputError, suggestion

INDICES = re.compile(r"([0-9]+)|([0-9]*)\s*:\s*([0-9]*)")
_WHOLE = re.compile(r"(?<=[0-9])\.0+(?=[],])")
_WILD = re.compile(r"[*?]")


def casefolded(name: str) -> str:
    return name.strip().casefold()


def whole_coordinates(name: str) -> str:
    """Spell the coordinates in a name such as `t[-30.0,45.0]` as whole numbers, if they are."""
    return _WHOLE.sub("", name.strip()) if "[" in name else name.strip()


def match_names(
    wanted: Iterable[str], names: Sequence[str], any_case: bool = True
) -> dict[str, list[int]]:
    """Give the places among `names` of each wanted name that has any.

    The exact spelling wins, then one with other spaces around it or −30.0 for −30 in its brackets,
    then one in another case.
    A name never stands in for two, nor for another if it is wanted itself.
    """
    wanted = set(wanted)
    places: dict[str, list[int]] = {}
    for key in (str, whole_coordinates, casefolded) if any_case else (str, whole_coordinates):
        if not (lacking := wanted - places.keys()):
            break
        # Where both "T" and "t" are wanted, case is all that tells them apart.
        rivals = Counter(map(key, wanted if key is casefolded else lacking))
        sought = {key(name): name for name in lacking if rivals[key(name)] == 1}
        for place, spelling in enumerate(map(key, names)):
            if spelling in sought and (key is str or names[place] not in wanted):
                places.setdefault(sought[spelling], []).append(place)
    return places


def distinct(names: Iterable[str]) -> list[str]:
    """Lengthen with underscores each name that repeats an earlier one, in any letter case."""
    taken: dict[str, str] = {}
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken[name.casefold()] = name
    return list(taken.values())


def quoted(names: Sequence[object], most: int) -> str:
    """List the first few names for a message."""
    return ", ".join(map(repr, names[:most])) + (", …" if len(names) > most else "")


@dataclass(frozen=True)
class Table:
    """Columns in order, and by the name of the array that holds them.

    Attributes
    ----------
    notes : what the user should know of how the data was read
    row_shape : the names and lengths of the dimensions that were flattened into rows, if any
    imported : whether the columns lie in a temporary copy of table files
    row_names : the column that names each row, if the format has one
    history : notes on how the table was put together, which stay with a store or a fit made of it
    along : lists the columns again with these dimensions as rows, if the user chose none
    """

    columns: list[Column]
    arrays: Mapping[str, list[Column]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    row_shape: RowShape = ()
    imported: bool = False
    row_names: str | None = None
    history: tuple[str, ...] = ()
    along: "Callable[[Sequence[str]], Table] | None" = None

    @property
    def guesses(self) -> tuple[str, ...]:
        """All that was assumed in reading the table, now or when it was imported."""
        return tuple(dict.fromkeys((*self.notes, *self.history, *histories(self.columns))))

    def holding(self, names: Iterable[str]) -> "Table":
        """Return a table that lists these names of a fit too, if it knows them by other ones."""
        return self

    def select(self, spec: str) -> list[Column]:
        """Return the columns in a comma list of names, indices, ranges, patterns and formulas.

        `0:10` excludes its end, and `E1:E5` includes it. A name wins over all else that it spells.
        """
        words = spec.split(",")
        longest = 1 + max((column.name.count(",") for column in self.columns), default=0)
        chosen: list[Column] = []
        while words:
            # A name may itself hold commas, so try the longest reading first.
            for count in range(min(longest, len(words)), 0, -1):
                if matches := self._find(",".join(words[:count])):
                    break
            if not matches:
                count, matches = self._with_commas(words[: 2 * longest - 1])
            chosen += matches or self._by_index(words[0].strip())
            del words[:count]
        if not chosen:
            raise InputError(f"{spec!r} selects no column; give names, or a range such as 0:10.")
        return chosen

    def named(self, name: str) -> list[Column]:
        """Return the columns of a name, an array, a range of names, a pattern or a formula."""
        if matches := self._find(name) or self._between(name) or self._matching(name):
            return matches
        if column := self.derived(name):
            return [column]
        known = [*(column.name for column in self.columns), *self.arrays]
        formula = parsed(name, lambda part: bool(self._find(part)))
        lacking = [part for part in (formula.names if formula else ()) if not self._find(part)]
        if formula and lacking and (len(lacking) < len(formula.names) or {*name} & {*"(^"}):
            raise InputError(
                f"There is no column {name!r}, nor {lacking[0]!r} for it to be derived from"
                + suggestion(lacking[0], known)
            )
        hint = suggestion(name, known)
        if _WILD.search(name):
            if hint == ".":
                hint = f"; the names are {quoted(known, 6)}" + ("." if len(known) <= 6 else "")
            raise InputError(f"No column's name matches the pattern {name!r}{hint}")
        if name.count(":") == 1:
            for end in map(str.strip, name.split(":")):
                if end and not self._find(end):
                    raise InputError(
                        f"There is no column {name!r}, nor {end!r} for it to be a range of "
                        f"names{suggestion(end, known)}"
                    )
        raise InputError(f"There is no column {name!r}{hint}")

    def derived(self, formula: str) -> Column | None:
        """Return the column that a formula derives from these, the same one each time."""
        if formula not in self._derived:
            self._derived[formula] = derived(formula, self._find)
        return self._derived[formula]

    def deriving(self, names: Iterable[str]) -> "Table":
        """Add the columns of those names that it lacks and can derive."""
        wanted = [*dict.fromkeys(names)]
        present = match_names(wanted, [column.name for column in self.columns])
        added = [*filter(None, (self.derived(name) for name in wanted if name not in present))]
        return replace(self, columns=[*self.columns, *added]) if added else self

    @cached_property
    def _derived(self) -> dict[str, Column | None]:
        return {}

    def _with_commas(self, words: Sequence[str]) -> tuple[int, list[Column]]:
        """Read a range or a pattern whose names hold commas, and count the words that it takes."""
        for count in range(len(words), 1, -1):
            text = ",".join(words[:count])
            # Only brackets show that a pattern's comma is no separator, as in t[*,850].
            matches = self._matching(text) if re.fullmatch(r"[^,]*\[[^]]*\]", text) else []
            if matches := matches or self._between(text):
                return count, matches
        return 1, []

    def _between(self, text: str) -> list[Column]:
        """Read FIRST:LAST. Both are included, and one may be left out."""
        spans = []
        for colon in re.finditer(":", text):  # a name may hold colons too
            ends = text[: colon.start()].strip(), text[colon.end() :].strip()
            first, last = (self._find(end) if end else self.columns for end in ends)
            if first and last and any(ends):
                spans.append((self.columns.index(first[0]), self.columns.index(last[-1])))
        if not spans:
            return []
        if len(spans) > 1:
            raise InputError(f"{text!r} can be read as several ranges; give a range of indices.")
        start, stop = spans[0]
        if start > stop:
            raise InputError(
                f"In the range {text!r}, {self.columns[start].name!r} comes after "
                f"{self.columns[stop].name!r}; give the earlier column first."
            )
        return self.columns[start : stop + 1]

    def _matching(self, pattern: str) -> list[Column]:
        """Read * as any text and ? as one character. Case counts, unless nothing then matches."""
        if not _WILD.search(pattern):
            return []
        for key in (str.strip, whole_coordinates, casefolded):
            fits = partial(fnmatchcase, pat=key(pattern).replace("[", "[[]"))
            members = {
                c for name, columns in self.arrays.items() if fits(key(name)) for c in columns
            }
            if matches := [c for c in self.columns if c in members or fits(key(c.name))]:
                return matches
        return []

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        """The columns whose exact names are theirs alone."""
        counts = Counter(column.name for column in self.columns)
        return {column.name: column for column in self.columns if counts[column.name] == 1}

    def _find(self, name: str) -> list[Column]:
        if name in self._by_name:
            return [self._by_name[name]]
        names = [*(column.name for column in self.columns), *self.arrays]
        places = match_names([name], names).get(name, [])
        # A column wins over an array whose name fits as well.
        matches = [[self.columns[j]] for j in places if j < len(self.columns)]
        matches = matches or [self.arrays[names[j]] for j in places]
        if len(matches) > 1:
            which = " or ".join(
                f"{match[0].name!r} (index {self.columns.index(match[0])})" for match in matches
            )
            raise InputError(f"{name!r} could mean {which}; give the index.")
        if matches:
            return list(matches[0])
        # An import parts a matrix into columns, which its name still gathers.
        member = re.compile(re.escape(name.strip()) + r"\[[0-9]+\]")
        return [column for column in self.columns if member.fullmatch(column.name)]

    def _by_index(self, word: str) -> list[Column]:
        if not word:
            return []
        if not (indices := INDICES.fullmatch(word)):
            return self.named(word)
        single, first, end = indices.groups()
        total = len(self.columns)
        start = int(single or first or 0)
        stop = start + 1 if single else int(end or total)
        if not start < stop <= total:
            if between := self._between(word):  # names such as years, which no indices could be
                return between
            raise InputError(
                f"{word!r} is not among the {total} columns; give indices from 0 to {total - 1}, "
                f"or a range within 0:{total} (end excluded)."
            )
        return self.columns[start:stop]
