"""Reads and rewrites MPDs. Nothing else knows XML or the MPD's elements.

`dash_format` is what the proxy uses. `mpd` reads a `document` into neutral values, with `addressing`,
`segment_timeline`, `sidx` and `cues` for where segments are. `rewrite` writes the MPD that a viewer gets.

May import lxml, `formats.mp4`, and the neutral modules of `formats`.
"""
