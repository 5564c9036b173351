"""Instruments, unconditional quantiles, treatment effects and decompositions."""
