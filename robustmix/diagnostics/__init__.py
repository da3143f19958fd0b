"""Residuals, influence and plots. matplotlib is imported only when a plot is drawn."""
