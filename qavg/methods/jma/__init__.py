"""Jackknife model averaging (Lu and Su 2015)."""
