"""Internal: from a stated model to its `Design`, and the `Recipe` that reads new data.

- `design`: the `Design` that every method works on, and its parts. Start reading here.
- `building`: makes a `Design` from a formula and its data, or from (y, X).
- `matrix`, `sparse_matrix`: the model matrix, stored densely or in compressed columns.
- `least_squares`: weighted least squares on either kind of matrix.
- `panel`: a panel's units and times, and the within transformation of its fixed effects.
- `series`: lags, and how new rows of a time series join the training sample.
- `curves`: the functional predictors of `flqr` and `fpca`.
- `changes`: how the model matrix changes with one variable, for marginal effects.
- `entry_point`: the decorator that checks the calls of public functions.
"""
