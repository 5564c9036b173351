"""Internal: folds, candidate fits in parallel, and the criteria that weigh candidates."""
