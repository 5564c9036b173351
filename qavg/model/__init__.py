"""The protocols: method, model, predictor."""
