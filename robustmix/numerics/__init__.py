"""Numerical workhorses, which know no statistics."""
