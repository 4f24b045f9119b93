"""Pipelines: a TOML file of commands, checked as a whole and run only where out of date."""
