"""The prior, the model, tables and their store.

May import neither of the other folders of `quality`.
"""
