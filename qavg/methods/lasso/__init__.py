"""L1-penalised quantile regression.

- `api` has the function `lasso`.
- `algorithm` computes the path of penalties, and chooses one.
- `result` has `LassoResult`.
"""
