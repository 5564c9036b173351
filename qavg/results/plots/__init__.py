"""The figures that several results share. matplotlib is imported only when one is drawn.

- `canvas`: Axes, panels, labels and legends, and the simplest charts.
- `coefficients`: coefficients with their intervals, at one quantile or against tau.
- `event_study`: the coefficients of a term with i(), against time.
- `fan`: fan charts of predicted quantiles.
"""
