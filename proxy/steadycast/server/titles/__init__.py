"""Knows what is being watched: the library of manifests, ladders and titles, and what probing them found.

`documents` keeps MPDs, with their `links` filled in. `playlist_store` keeps HLS playlists, which
`playlist_sets` joins into one manifest. `probe` and `swap_check` read media to make a `ladder`'s `findings`.
`staleness`, `editions` and `rewinds` notice when the origin's files have changed.

May import `origin`, `http`, `settings` and `telemetry.tally`.
"""
