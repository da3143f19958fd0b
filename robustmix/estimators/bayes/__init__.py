"""Posterior sampling by NumPyro. Only `nuts` imports it."""
