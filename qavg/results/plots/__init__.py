"""The figures that several results share. matplotlib is imported only when one is drawn.

- `canvas`: Axes, panels, labels and legends, and the simplest charts.
- `coefficients`: coefficients with their intervals, at one quantile or against tau.
- `fan`: fan charts of predicted quantiles.
"""
