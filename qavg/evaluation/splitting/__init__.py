"""The steps from the arguments of an evaluation to out-of-sample predictions.

- `data` pairs the methods with their formulas, and finds the rows that all can use.
- `schedule` makes the training windows of a backtest.
- `leaks` refuses predictors that would not be known when a forecast is made.
- `splits` fits the methods on one training sample, and predicts its test rows.
- `forecasts` does that for all splits and quantiles, and derives expected shortfalls.
- `scales` finds each unit's scale, for the scaled losses of a panel.
- `adaptive` corrects a backtest's forecasts from their past violations.
"""
