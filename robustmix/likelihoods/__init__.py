"""How components combine into the density of a row. Arrays only."""
