"""Everything around the proxy, for the demo, live replay, tests and benchmarks.

    scenery, packaging   make a title: draw or read footage, encode a ladder, write an MPD
    origin, looping      serve titles, as they are or repeated to any length, with an MPD and `playlists`
    proxy_process        run `steadycast serve` as a subprocess
    link, kernel_link    the bottleneck between viewers and a server: in user space, or by `tc tbf`
    packet_path          or a whole `network`, packet by packet, with delay and loss inside TCP
    viewer, browser      the players: a built-in one, or dash.js and Shaka Player in Chromium

Servers stand at a `Site`, which is this machine's loopback or a network namespace. A link gives each
viewer a URL of its own that leads to a server. Every player reports a `Playback`.

May import `quality` and `formats`.
"""
