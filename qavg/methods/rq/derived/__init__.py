"""What is computed from a regression's coefficients: combinations, and marginal effects."""
