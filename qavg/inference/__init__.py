"""Internal: standard errors, intervals and tests for one quantile regression."""
