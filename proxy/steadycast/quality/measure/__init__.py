"""Decoding and scoring one segment."""
