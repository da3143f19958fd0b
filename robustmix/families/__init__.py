"""Response distributions, one to a file, and their links."""
