"""Tests across several quantile regressions."""
