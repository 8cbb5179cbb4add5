"""Rate-quality curves: the prior, measuring, the model that fills gaps, tables and their store."""
