"""Censored quantile regression (Powell 1986; Peng and Huang 2008)."""
