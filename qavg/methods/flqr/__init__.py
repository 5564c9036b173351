"""Model averaging for functional linear quantile regression (Xu, Zhang and Chiou)."""
