"""Minimum Hellinger distance: one criterion, with a smoother for x and one for y."""
