"""How any estimator is prepared, fed and read."""
