"""A run that is kept as a state, and the batches of changes that update it. docs/updates.md has the method."""
