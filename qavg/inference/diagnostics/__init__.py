"""Checks of the assumptions behind a standard error. They steer se="auto", or give warnings.

- `assumptions`: warnings for a kind of standard error that the user named.
- `leverage`: how many rows and clusters, in effect, determine each coefficient.
- `ties`: detects tied responses, and spreads them out with random noise.
- `groups`: detects a dummy for each of many groups.
- `short_panels`: the incidental parameter bias that effects of small groups cause.
"""
