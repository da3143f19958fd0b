"""The fit of a mixture of linear mixed models."""
