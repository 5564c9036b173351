"""Live comparisons with R and its quantreg package."""
