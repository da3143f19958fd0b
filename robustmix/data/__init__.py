"""The numbers that a model is fitted to: responses, designs, weights and groups."""
