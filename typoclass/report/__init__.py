"""A result in words and pictures: a page of its own, or a summary in a notebook."""

from typoclass.report.page import summary_html
from typoclass.report.report_file import write_report

__all__ = ["summary_html", "write_report"]
