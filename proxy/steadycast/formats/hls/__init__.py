"""HLS: reading multivariant and media playlists, joining them into sets of rungs, and rewriting them.

A *stretch* is what lies between two discontinuities. It plays the part of a DASH period.

May import: the rest of `formats`, but for `dash` and `registry`.
"""
