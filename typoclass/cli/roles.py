"""From the command line's words to the sets of a source."""

from collections.abc import Sequence
from dataclasses import dataclass

from typoclass.data import Column, Source, Table
from typoclass.errors import InputError
from typoclass.models import Model


@dataclass(frozen=True)
class Roles:
    """Which columns of a table play which part, each as COLS."""

    x: str | None = None
    y: str | None = None
    sets: Sequence[str] = ()
    counts: bool = False
    weights: str | None = None
    categorical: str | None = None

    def __post_init__(self) -> None:
        if self.sets and (self.x or self.y):
            raise InputError("Give either -x and -y, or --set for each set, not both.")
        if self.counts and (self.sets or self.weights):
            raise InputError("With --counts the counts are the weights; drop --weights and --set.")
        if not (self.sets or self.counts or (self.x and self.y)):
            raise InputError(
                "Name the columns with -x and -y (for gcca, --set for each set; for ca on a table "
                "of counts, --counts)."
            )

    def columns(self, table: Table) -> list[Column]:
        """Return the columns that `source` may read."""
        if self.counts:
            return table.columns
        specs = (self.x, self.y, *self.sets, self.weights)
        return [column for spec in specs if spec for column in table.select(spec)]

    def source(self, table: Table, model: Model, block_size: int | None = None) -> Source:
        if self.counts:
            from typoclass.data.contingency import cells_of_table

            if model.categorical_sets != (0, 1):
                raise InputError("--counts reads a contingency table; add --model ca.")
            return cells_of_table(table, self.x, self.y)
        weights = table.select(self.weights) if self.weights else [None]
        if len(weights) != 1:
            raise InputError(f"--weights names {len(weights)} columns; give one.")
        sets = [table.select(spec) for spec in (self.x, self.y, *self.sets) if spec]
        declared = [c.name for c in table.select(self.categorical)] if self.categorical else []
        return Source(
            sets,
            weights=weights[0],
            categorical=[*(s for s in model.categorical_sets if s < len(sets)), *declared],
            block_size=block_size,
        )
