"""A whole conditional distribution for each row, from its predictions at several quantiles.

- `distribution`: the public class `Distribution`, which checks arguments and labels results.
- `quantile_functions`: the interpolation and the integrals behind it, on arrays.
"""
