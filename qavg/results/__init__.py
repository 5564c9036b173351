"""The objects that a fit returns, and all that they offer: predictions, tests, tables and plots.

- `estimates`: the base classes, with the tree of all results. Start here.
- `predictive`: what fitted and loaded models share: `predict` and `save`.
- `fitted`: the results that keep their training rows, and their bootstrap.
- `loaded`: the results that `load` gives.
- `by_quantile`, `many_estimates`, `many`: results at several quantiles, up to `MultiResult`.
- `inference`: p-values and confidence intervals as labelled frames.
- `combinations`: t tests and Wald tests of linear restrictions.
- `draws`: bootstrap draws and their percentile intervals.
- `distribution`: whole conditional distributions, from many quantiles.
- `description`: a fit's estimates in the form that tables and plots take.
- `summary`: `Summary`, and its text, HTML, LaTeX and Markdown.
- `tables`: `coefficient_table`, which sets several fits side by side.
- `plots`: the figures.
- `saving`: what a file keeps of a result.
"""
