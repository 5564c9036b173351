"""A whole distribution for each row, from its predictions at several quantiles."""
