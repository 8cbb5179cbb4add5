"""What a title is, whatever its manifest.

`presentation` holds the values: a manifest has sets of rungs, whose segments have `locators` on a
`timeline`. `treatment` decides how a set can be steered, `caps` what a device can take, and `showing` what
a viewer is to see. `cmcd` reads what players report. A format is a folder that implements
`interface.Format`, and a line in `registry`, which is the only module here that imports one. The formats
are `dash` and `hls`. `mp4` and `ts` read and rewrite their segments.

May import nothing else of the package. No I/O and no clock.
"""
