"""Rows that stay in files or in Dask, and how they are read."""
