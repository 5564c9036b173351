"""L1-penalised quantile regression."""
