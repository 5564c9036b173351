"""Internal: what the methods return, with their summaries and plots."""
