"""Folds, nuisance fits, and their values on any block of rows."""
