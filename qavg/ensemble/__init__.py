"""Internal: what several methods share: folds, candidate fits, criteria and calibration."""
