"""Open a file as text, whatever its compression, its encoding and its line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

from typoclass.errors import InputError
from typoclass.storage.locations import cause_of

MAX_LINE = 2**23
_SAMPLE_BYTES = 2**18
_ZIP = rb"PK\x03\x04|PK\x05\x06"
# Which of a zip's members is its table, the likeliest first.
_TABLE_ENDINGS = (
    (".csv", ".tsv", ".tab"),
    (".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt", ".jsonl", ".parquet", ".feather"),
)


def _by_arrow(codec: str, stream: IO[bytes]) -> IO[bytes]:
    import pyarrow as pa

    return io.BufferedReader(pa.CompressedInputStream(stream, codec))


_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    # Parallel zstd starts with a frame to skip.
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": partial(_by_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_by_arrow, "lz4"),
}
# The mark of UTF-32 starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{number}" for number in (1251, 1253, 1255, 1256, 874, 932, 936, 949, 950)]
_UNDECODED = re.compile("[\udc80-\udcff]")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class TextFile:
    """A file of text that can be opened more than once.

    Attributes
    ----------
    notes : the guess of a code page, once one has been needed
    """

    def __init__(self, path: str, encoding: str | None, notes: list[str]) -> None:
        self.path, self.notes = path, notes
        self.strict = encoding is not None
        self.code_page: str | None = None
        with unpacked(path) as stream:
            sample = stream.read(_SAMPLE_BYTES)
        marked = next((name for mark, name in _MARKS.items() if sample.startswith(mark)), None)
        self.encoding = marked or encoding or self._detect(sample)

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """Give the text with every line end as a line feed. Pass what is read through `mend`."""
        lenient = self.encoding.startswith("utf-8") and not self.strict
        errors = "surrogateescape" if lenient else "strict"
        with unpacked(self.path) as stream, io.TextIOWrapper(stream, self.encoding, errors) as text:
            try:
                yield text
            except UnicodeError as error:
                raise InputError(
                    f"{self.path} is not {self.encoding} text throughout; give its encoding "
                    "with `encoding`, or save it as UTF-8."
                ) from error

    def line(self, stream: IO[str]) -> str:
        """Read to the end of the line."""
        line = stream.readline(MAX_LINE + 1)
        if len(line) > MAX_LINE:
            raise self.too_long()
        return line

    def too_long(self) -> InputError:
        return InputError(
            f"{self.path} has a line of more than {MAX_LINE:,} characters; give a table with "
            "one row a line."
        )

    def mend(self, text: str) -> str:
        """Read in a code page the fields that proved not to be UTF-8."""
        if text.isascii() or not _UNDECODED.search(text):
            return text
        if self.code_page is None:
            lines = "\n".join(filter(_UNDECODED.search, text.split("\n")))[:_SAMPLE_BYTES]
            self.code_page = self._guess(lines.encode(errors="surrogateescape"))
        return _recoded(text, self.code_page)

    def _detect(self, sample: bytes) -> str:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        if even + odd > len(sample) / 1000:
            raise InputError(
                f"{self.path} is not a table in text: it holds NUL bytes; remove those, or save "
                "it as CSV, Parquet or .xlsx."
            )
        return "utf-8"

    def _guess(self, sample: bytes) -> str:
        """Choose a code page and say so, since no file proves its own."""
        page = "cp1252"
        # Latin scripts have an accent here and there; the others have whole words beyond ASCII.
        runs = re.findall(rb"[\x80-\xff]+", sample)
        if 2 * sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)):
            from charset_normalizer import from_bytes

            words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)[:2000])
            if best := from_bytes(words, cp_isolation=_CODE_PAGES).best():
                page = best.encoding
        # Bytes that cp1252 lacks, or that it would show as ³, ¹ or ¿ inside a word.
        elif re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\xb3\xb9\xbf][a-z]", sample):
            page = "cp1250"
        text = _recoded(sample.decode(errors="surrogateescape"), page)
        fields = re.split(r"[,;|\t\n\"]", text)
        shown = list(dict.fromkeys(field[:30] for field in fields if not field.isascii()))[:3]
        self.notes.append(
            f"{self.path} is not UTF-8, and was read as {page}, which gives "
            f"{', '.join(map(repr, shown))}; if those words look wrong, give `encoding`."
        )
        return page


def is_packed(path: str, magic: bytes = b"|".join([_ZIP, *_COMPRESSED])) -> bool:
    with _damage(path), open(path, "rb") as file:
        return re.match(magic, file.read(10)) is not None


@contextmanager
def unpacked(path: str) -> Iterator[Any]:
    """Give a file's bytes, or those of the one that it packs."""
    with _damage(path), ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        start = stream.peek(10)
        if re.match(_ZIP, start):
            stream = _member(stack.enter_context(zipfile.ZipFile(stream)), path)
        for magic, opener in _COMPRESSED.items():
            if re.match(magic, start):
                stream = opener(stream)
        yield stack.enter_context(stream)


@contextmanager
def _damage(path: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read ({cause_of(error)}); check the file.") from error


def _member(archive: zipfile.ZipFile, path: str) -> IO[bytes]:
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", n)]
    likely = ([n for n in names if n.lower().endswith(endings)] for endings in _TABLE_ENDINGS)
    if len(tables := next(filter(None, likely), names)) != 1:
        raise InputError(
            f"{path} holds {len(tables)} files that could be the table; unpack it and give the "
            "ones to read."
        )
    try:
        return archive.open(tables[0])
    except RuntimeError as error:
        raise InputError(
            f"{path} is encrypted, or compressed in an unusual way; unpack it first."
        ) from error


def _recoded(text: str, page: str) -> str:
    """Read in this code page each field that holds undecoded bytes."""

    def decoded(part: str) -> str:
        return part.encode(errors="surrogateescape").decode(page, "backslashreplace")

    def mended(field: str) -> str:
        if field.isascii() or not (strays := _UNDECODED.findall(field)):
            return field
        # Western text is seldom UTF-8 by chance, so a field that mostly is keeps those letters.
        if page == "cp1252" and 2 * len(strays) < sum(not letter.isascii() for letter in field):
            return _UNDECODED.sub(lambda stray: decoded(stray[0]), field)
        return decoded(field)

    # In the code pages of East Asia, a pipe may be the second byte of a character.
    ends = r'([,;\t\n"])' if page.startswith(("cp9", "gb")) else r'([,;|\t\n"])'
    return "".join(map(mended, re.split(ends, text)))
