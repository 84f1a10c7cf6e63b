"""Checks of a fit, which yield findings, and the tables of ``diagnostics()``."""
