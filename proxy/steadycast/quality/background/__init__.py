"""What to measure next, and within which budget.

May import `quality.measure` and `quality.curves`.
"""
