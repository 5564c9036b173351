"""Internal: runs independent tasks on threads, in other processes or on a cluster.

- `runner`: `Runner`, the entry point, which maps a function over items and keeps their order.
- `tasks`: lets code know that it runs inside a task, and stops it after Ctrl-C.
- `workers`: sends tasks to joblib's processes or to Dask, and brings their warnings back.
- `progress`: the progress bar, or lines in a log.
"""
