"""Boxes: making one rung play under another's init segment."""
