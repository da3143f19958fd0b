"""Fits with random effects: by maximum likelihood, by REML, and robustly."""
