"""The results of the evaluations."""
