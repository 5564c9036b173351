"""Covariances that estimate the density."""
