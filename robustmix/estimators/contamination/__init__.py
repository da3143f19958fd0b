"""The contamination fit (Rohan 2011): the model, mixed with a fixed density of outliers."""
