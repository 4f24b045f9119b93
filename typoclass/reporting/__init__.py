"""A result in words and pictures: a page of its own, or a summary in a notebook."""

from typoclass.reporting.output import write_report
from typoclass.reporting.page import summary_html

__all__ = ["summary_html", "write_report"]
