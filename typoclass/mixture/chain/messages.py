"""What blocks tell each other of the chain, so that each can be smoothed alone and exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from typoclass.core.block import Floats
from typoclass.mixture.chain.transitions import FIRST, over


class Place(NamedTuple):
    """A row's position, and the key of its series."""

    position: int
    series: int

    def steps_to(self, other: "Place") -> int:
        return other.position - self.position if other.series == self.series else FIRST


class Link(NamedTuple):
    """A block's usable rows, from the `first` to the `last`.

    Attributes
    ----------
    transfer : (k, k) their density, in any unit, by the labels of those two
    forgets : whether the one label then says nothing of the other
    """

    first: Place
    last: Place
    transfer: Floats
    forgets: bool

    def across(self, end: "Link") -> "Link":
        """Return the link of rows that begin and end like these two, both of which forget."""
        transfer = np.outer(self.transfer.sum(axis=1), end.transfer.sum(axis=0))
        return Link(self.first, end.last, transfer, True)


class Message(NamedTuple):
    """What the other rows say of a block's.

    Attributes
    ----------
    place, before : the last usable row before it, and its probabilities given the rows so far
    after : the likelihood of the later rows, by the label of the block's last usable row
    """

    place: Place | None
    before: Floats
    after: Floats


def exchanged(links: Sequence[Link], transitions: Floats, shares: Floats) -> dict[int, Message]:
    """Return each block's message, by the position of its first usable row."""
    places = [None, *(link.last for link in links)]
    steps = [p.steps_to(link.first) if p else FIRST for p, link in zip(places, links, strict=False)]
    entries = over(transitions, shares, np.array(steps, np.int64))
    through = [entry @ link.transfer for entry, link in zip(entries, links, strict=True)]
    befores, afters = [shares], [np.ones_like(shares)]
    for ahead, back in zip(through, through[::-1], strict=True):
        befores.append((new := befores[-1] @ ahead) / new.sum())
        afters.append((new := back @ afters[-1]) / new.sum())
    messages = map(Message, places, befores, afters[-2::-1])
    return {link.first.position: each for link, each in zip(links, messages, strict=True)}
