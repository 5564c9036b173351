"""The estimators, with a package for each.

In most, `algorithm.py` has the estimator and is the place to start, `api.py` has the public
function that checks the options, and `result.py` has the class that the user gets back.

- `rq`: linear quantile regression, with fixed effects, instruments and smooth terms.
- `crq`: censored quantile regression.
- `csa`: complete subset averaging.
- `jma`: jackknife model averaging.
- `flqr`: functional linear quantile regression.
- `lasso`: quantile regression with an L1 penalty.
- `screen`: screening and forward selection among many predictors.
- `threshold`: threshold regressions and autoregressions.
- `caviar`: conditional autoregressive value at risk.
- `hinges`: nonlinear quantile regression on hinge functions.
- `stack`: a weighted average of whole methods.
- `auto`: a ready-made average of methods.
- `uqr`: unconditional quantile regression.
- `qte`: quantile treatment effects.
- `decompose`: the decomposition of a gap between two groups' quantiles.
- `distributional`: what those three share.
- `common`: the options and the last steps that their public functions share.
"""
