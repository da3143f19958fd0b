"""Lasso, ridge and SCAD fits."""
