"""Internal: small tools that the whole package uses, and that know nothing of its models.

- `arrays`: type aliases for the arrays that pass between modules.
- `types`: type aliases for the arguments of the public functions.
- `checks`: validation of arguments.
- `limits`: limits on size, and the memory and cores that the process may use.
- `loss`: the check loss, sample quantiles, outliers among residuals, and bandwidths.
- `violations`: whether responses fall below their predicted quantiles, allowing for ties.
- `filters`: exponentially weighted sums of a time series.
- `random`: a random generator that is independent of users' simulated data.
- `stored`: the registry of the classes that a saved model may contain.
- `lazy` and `lazy_scipy`: cached attributes, and deferred imports of scipy.
- `threads`: keeps BLAS and OpenMP on one thread.
- `parallel`: runs tasks on threads, in processes or on a cluster, and shows their progress.
"""
