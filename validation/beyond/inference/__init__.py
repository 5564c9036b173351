"""The coverage of confidence intervals and the size of tests."""
