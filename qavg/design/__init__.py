"""Internal: from a formula and data to a numeric matrix, and the recipe for new data."""
