"""A model from its name and its options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from typoclass.errors import InputError, suggestion
from typoclass.models.base import Model
from typoclass.models.entry_points import model_class


def make_model(name: str, options: Mapping[str, Any]) -> Model:
    """Return the model of this name, with these options."""
    kind: type[Model] = model_class(name)
    known = [field.name for field in fields(kind)]
    for option in options:
        if option not in known:
            raise InputError(
                f"The model {name!r} has no option {option!r}{suggestion(option, known)}"
            )
    return kind(**options)
