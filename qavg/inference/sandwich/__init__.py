"""Sandwich covariances, ``H^-1 J H^-1``, which need the density of the errors at the quantile.

H is the Hessian of the expected check loss, and J the variance of its gradient.

- `estimators`: a function for each kind of standard error, without fixed effects.
- `kernels`: Stata's kernels, and Silverman's width.
- `panel`: each row's influence on the slopes, with fixed effects.
- `sparse`: the sandwich of many sparse columns, kept in factored form.
"""
