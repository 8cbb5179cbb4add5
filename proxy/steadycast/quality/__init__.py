"""Knows each segment's size and picture quality at each rung.

May import `formats`. Inside it, `background` imports `measure`, which imports `curves`.
"""
