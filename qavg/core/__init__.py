"""Internal: types, argument checks, limits, the check loss and parallel work."""
