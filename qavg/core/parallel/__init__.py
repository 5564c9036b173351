"""Internal: work on threads, in other processes or on a cluster, with its progress."""
