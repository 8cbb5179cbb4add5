"""Looks at a whole title from the command line.

`profiler` measures it, and `inspection` says how it would be steered.

May import `server` (its origin client and probe, so that commands see what the proxy sees), `quality` and
`formats`.
"""
