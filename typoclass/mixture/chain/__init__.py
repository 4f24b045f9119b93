"""The prior over labels under which they are a Markov chain, in the rows' order."""

from typoclass.mixture.chain.chain import Chain
from typoclass.mixture.chain.messages import Message

__all__ = ["Chain", "Message"]
