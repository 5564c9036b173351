"""Model averaging for threshold models (Gao, Zhang, Wang, Chong and Zou)."""
