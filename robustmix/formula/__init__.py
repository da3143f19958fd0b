"""From text and a data frame to named arrays. The functions for users are in `api`."""
