"""A result in words and pictures: a page of its own, or a summary in a notebook."""

from typoclass.report.output import write_report
from typoclass.report.page import summary_html

__all__ = ["summary_html", "write_report"]
