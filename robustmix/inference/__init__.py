"""Covariances, tests and intervals, written once for every method."""
