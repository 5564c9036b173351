"""Screening by quantile partial correlation (Chen and Lee 2024)."""
