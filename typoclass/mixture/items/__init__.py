"""Clusters of answers: latent classes of independent items, alone or beside a cloud of numbers."""

from typoclass.mixture.items.multinomial import IndependentItems
from typoclass.mixture.items.product import Product

__all__ = ["IndependentItems", "Product"]
