"""Averages of quantile regressions on hinges and their products."""
