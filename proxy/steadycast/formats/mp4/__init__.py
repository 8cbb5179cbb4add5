"""Boxes: making one rung play under another's init segment.

May import `formats.limits` alone.
"""
