"""Tests of forecasts, as functions of arrays. The manual's "Tests of forecasts" defines them.

- `accuracy` compares methods' losses: the Diebold-Mariano test and the model confidence set.
- `coverage` tests one method's violations, and gives Basel's traffic light.
- `panel` has the standard errors and tests for a panel, clustered by date.
- `shortfall` scores a quantile and its expected shortfall together.
"""
