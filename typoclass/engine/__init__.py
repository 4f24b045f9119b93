"""Starts, passes and commits: the only place that schedules work."""
