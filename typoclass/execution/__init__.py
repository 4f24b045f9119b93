"""Threads and clusters, behind one `map_blocks`."""
