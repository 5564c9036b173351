"""Regression with piecewise linear terms, whose changes of slope have a price.

Any value of a term's variable may be a knot, but few are at the optimum. So the programme is solved
on some of them, and its dual solution shows where another would lower the objective.

- `knots`: a term on some knots, as columns and as extra rows.
- `pricing`: the dual solution at every other value.
- `programme`: the regression on those columns and rows.
- `fit`: the rounds in which knots join and leave.
"""
