"""Tables of coefficients, with several fits or quantiles side by side.

- `coefficient_table`: the public function and its result, with labels, footer and LaTeX.
- `columns`: turns fits of qavg or statsmodels into the table's columns.
- `tidy`: reads a tidy frame for those columns.
- `cells`: formats the estimates, their stars and the errors under them.
"""
