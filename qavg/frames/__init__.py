"""Internal: users' tables, of whatever library, as typed columns on a time axis.

Columns:

- `tables` converts any table or matrix to a pandas frame; `from_r` does so for R's objects.
- `values` defines the types of a column: an array of numbers, or a `Factor`.
- `columns` reads one pandas column as such a type, and refuses those that would mislead.
- `frame` has `Frame`, the table of typed columns that the rest of the package reads.

Time:

- `timing` builds a table's time axis from the options `time`, `by` and `freq`. Start there.
- `keys` finds the columns that the options `time` and `by` name.
- `dates` parses text, numbers and objects as dates.
- `calendar` infers the frequency of the times, and numbers their periods.
- `time_axis` has the result, `TimeAxis`: each row's period and unit.
- `time_guard` checks the order of rows whose time was not declared.
"""
