"""The prior, the model, tables and their store."""
