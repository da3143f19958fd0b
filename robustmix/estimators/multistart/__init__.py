"""Finding the right one of a mixture's many solutions."""
