"""Internal: the session with R, and a design in R's terms."""
