"""Does any damaged text make the readers of text and headers crash or hang?

Small tables in many layouts are cut, spliced and sprinkled with awkward pieces, then read whole
in this process, with the search for totals. A refusal is fine. Exits with status 1 after any other
exception, or a case that takes over five seconds of CPU. Runs on Linux and macOS.
"""

import random
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from typoclass.errors import InputError
from typoclass.tables.dialect import ReadOptions
from typoclass.tables.inputs import TableFile
from typoclass.tables.readers import StackedFiles
from typoclass.tables.total_rows import TotalsFound, WithoutTotals

BODY = "x,1.5,20\ny,2.25,31\nz,-3,45\nw,7,1\n"
TABLES = [
    "id,a,b\n" + BODY + "Total,7.75,97\n",
    "Survey\n\nid,a,b\n,kg,m/s\n" + BODY + "\nSource: us\n",
    "# note\n" * 30 + "# id,a,b\n" + BODY,
    "a remark on it\n" * 30 + "id,2020,2021,\n" + BODY * 2,
    ",A,\nid,x,x\n" + BODY + "id,x,x\n" + BODY,
    'sep=,\n"a b","c\nd",e\n"1,5",17 kg,$ (3.00)\n"2,5",18 kg,$ 4.00\n',
    "name     mass   n\nan ant    1.5  20\nbee      2.25  31\nfly             4\n",
    ",".join(map(str, range(300))) + "\n" + ("1.5," * 299 + "7\n") * 3,
    "a\n1\n2\n3\n6\n",
]
PIECES = [
    *",;|\t \n\r\"'#%.-()\0\ufeff\u2028\x0c²٣é",
    *["\n\n", "\n#", "\n# ", "//", '""', ",,,", "\n,,\n", "NA", "1e999", "inf", "nan", "1e-320"],
    *["2020", "Total", "9" * 400, "0", "sep=", "{", "[mm]", " " * 300, "1," * 40, "a " * 200],
]
OPTIONS: list[dict[str, Any]] = [
    *[{}] * 8,
    *({"separator": mark} for mark in " ;#é"),
    *({"header": given} for given in (True, False)),
    *({name: n} for name in ("skip_rows", "header_rows") for n in (1, 3, 50)),
    {"decimal": ","},
    {"missing": ["1", "x"]},
    {"totals": "drop"},
]


def damaged(rng: random.Random) -> bytes:
    text = rng.choice(TABLES).replace(",", rng.choice(",,,;\t |"))
    for _ in range(rng.choice([1, 2, 4, 12])):
        at = rng.randrange(len(text) + 1)
        stop = at + rng.choice([0, 0, 0, 1, 5, 40, 10**4])
        other = rng.choice(TABLES)[rng.randrange(30) :][: rng.randrange(60)]
        text = text[:at] + rng.choice([*rng.choices(PIECES, k=3), "", other]) + text[stop:]
    data = bytearray(text.encode(rng.choice([*["utf-8"] * 8, "utf-16", "cp1252"]), "replace"))
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


def read(path: Path, options: ReadOptions) -> None:
    files = StackedFiles([TableFile(str(path), path.name, {})], options, str(path.parent))
    reader = WithoutTotals(files, options)
    with suppress(TotalsFound):
        list(reader.batches(range(len(reader.names))))
        return
    list(reader.batches(range(len(reader.names))))


def hang(*_: object) -> None:
    raise TimeoutError


@click.command(help=__doc__)
@click.option("--seconds", default=180.0, show_default=True, help="Of CPU.")
@click.option("--first", default=0, show_default=True, help="The first case's seed.")
def main(seconds: float, first: int) -> None:
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGVTALRM, hang)
    counts, faults = Counter[str](), set[tuple[str, int | None]]()
    end = time.process_time() + seconds
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        while time.process_time() < end:
            rng = random.Random(seed := first + counts.total())
            path.write_bytes(data := damaged(rng))
            options, outcome = rng.choice(OPTIONS), "read"
            signal.setitimer(signal.ITIMER_VIRTUAL, 5)
            try:
                read(path, ReadOptions(**options))
            except InputError:
                outcome = "refused"
            except Exception as error:
                outcome, last = "failed", traceback.extract_tb(error.__traceback__)[-1]
                if (place := (last.filename, last.lineno)) not in faults:
                    faults.add(place)
                    print(f"Seed {seed}, {options}, {data[:200]!r}\n{traceback.format_exc(-3)}")
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            counts[outcome] += 1
    print(", ".join(f"{counts[each]:,} {each}" for each in ("read", "refused", "failed")))
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
