"""The bounded sample of rows that a result keeps."""

from typing import NamedTuple

from typoclass.core.block import Array, Block


class Sample(NamedTuple):
    """Usable rows in random order, and their clusters."""

    block: Block
    labels: Array
