"""Decoding and scoring one segment.

May import `quality.curves` and `formats`.
"""
