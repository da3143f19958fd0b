"""Plain data in files."""
