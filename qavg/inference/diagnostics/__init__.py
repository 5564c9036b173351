"""Checks of the assumptions behind a standard error. They steer se="auto", and warn of others.

- `assumptions`: warnings for a kind of standard error that the user named.
- `leverage`: the effective numbers of rows and clusters behind each coefficient.
- `ties`: detects tied responses, and jitters them.
- `groups`: detects a dummy for each of many groups.
- `short_panels`: the incidental parameter bias that effects of small groups cause.
"""
