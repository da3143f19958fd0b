"""What ``method="robust"`` decides from the data: which rows to use, and how strict to be."""
