"""Checks of qavg against R, the papers and its peers. Run `python -m validation --help`."""
