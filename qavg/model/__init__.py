"""The interface between the estimation methods and the results that users see.

- `method`: `Method`, which every estimator implements, and `Fit`, which it returns. Start here.
- `model`: `Model`, a method with its design and its fit; calibration and interval ends.
- `predictor`: `Predictor`, the part of a fit that predicts new data without the training rows.
- `joint`: prediction rules that serve several quantiles in one pass.
- `series`: the methods of one time series, and their forecasts at any horizon.
- `estimability`: which coefficients and predictions a bootstrap draw cannot estimate.
"""
