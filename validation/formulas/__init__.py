"""Random formulas, compared with R's `model.matrix`."""
