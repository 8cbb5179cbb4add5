"""Results for people and programs: a terminal table, CSV for each segment, and an HTML page.

May import the rest of `replay`, and what `replay` may.
"""
