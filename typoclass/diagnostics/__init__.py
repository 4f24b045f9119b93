"""Are the clusters real, and how many are there? Both are judged on a sample, in memory."""
