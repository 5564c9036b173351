"""Internal: scores and tests of out-of-sample predictions."""
