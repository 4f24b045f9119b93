"""The size that the header of a classic NetCDF file (CDF-1, 2 or 5) promises.

The library reads zeros for whatever such a file has lost, and does not tell where its data begins.
"""

import math
import os

#: The bytes of one value, by the number of its type.
_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def promised_size(path: str) -> int:
    """Return the offset at which the last value ends."""
    with open(path, "rb") as file:
        version = file.read(4)[3]
        width = 8 if version == 5 else 4

        def number(size: int = width) -> int:
            return int.from_bytes(file.read(size))

        def skip(size: int) -> None:
            file.seek(_padded(size), os.SEEK_CUR)

        def entries() -> range:
            skip(4)  # the tag of the list
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_SIZES[number(4)] * number())

        n_records, lengths = number(), []
        for _ in entries():
            skip(number())
            lengths.append(number())
        skip_attributes()
        ends, records = [file.tell()], []
        for _ in entries():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _SIZES[number(4)] * math.prod(filter(None, shape))
            skip(width)
            end = number(4 if version == 1 else 8) + size
            if shape[:1] == [0]:
                records.append((end, size))
            else:
                ends.append(end)
    if 0 < n_records < 256**width - 1:  # the largest number means that they were not counted
        # A lone record variable is not padded.
        step = sum(_padded(size) if records[1:] else size for _, size in records)
        ends += [end + (n_records - 1) * step for end, _ in records]
    return max(ends)


def _padded(size: int) -> int:
    return size + -size % 4
