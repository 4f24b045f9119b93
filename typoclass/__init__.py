"""Diday's typological canonical analysis, out of core."""
