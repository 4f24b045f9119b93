"""From table files, as people save them, to typed columns."""

from typoclass.tables.opening import import_table, open_table

__all__ = ["import_table", "open_table"]
