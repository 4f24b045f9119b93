"""One sample, one set of starts, the loop and its checkpoint."""
