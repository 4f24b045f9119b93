"""`python -m typoclass`."""

from typoclass.cli import main

main(prog_name="typoclass")
