"""Random effects: their terms, the integral over them, and the likelihood that results."""
