"""`steadycast demo`: an origin, the proxy, a varying shared link and viewers, with a page to watch them on.

`titles` makes the video once and keeps it, `show` runs everything, `board` is what the page reads, and
`summary` is what the terminal gets at the end.

May import `testbed`, `quality` and `formats`. It runs the proxy as a subprocess, and never imports
`server`.
"""
