"""Fits of the models for groups of correlated rows."""
