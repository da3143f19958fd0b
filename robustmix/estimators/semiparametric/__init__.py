"""A zero probability that is a smooth curve, beside a parametric count part."""
