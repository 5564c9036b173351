"""Additive quantile smoothing (Koenker, Ng and Portnoy 1994; Koenker 2011)."""
