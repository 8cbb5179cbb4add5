"""`steadycast demo`: the same viewers on two equal links, one to the origin and one to the proxy.

`titles` makes the video once and keeps it, `show` runs everything, and `seats` measures the viewers.
`board` keeps their figures for the page, which `page_app` serves. `console` and `summary`
are the terminal's.

May import `testbed`, `quality` and `formats`. It runs the proxy as a subprocess, and never imports
`server`.
"""
