"""Conditional autoregressive value at risk."""
