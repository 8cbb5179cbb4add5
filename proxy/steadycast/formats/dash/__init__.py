"""MPEG-DASH without I/O or a clock.

An MPD (`mpd`) holds adaptation sets of Representations. Each Representation has an init segment, which
describes a `track`, and media segments, found through `addressing` on a `timeline`. `treatment` decides how
a set can be steered, `rewrite` writes the MPD that a viewer gets, and `splice` makes one rung's segment
decodable under another rung's init. `cmcd` reads what players report, and words the hints sent back.
"""
