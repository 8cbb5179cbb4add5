"""Answers requests: one handler each for a manifest, a switched segment, a hinted segment and the rest.

`manifest` does the HTTP, and asks `mpd_answers` or `playlist_answers` for the body. `viewer_manifest` settles
the treatments for both, and writes MPDs. `viewer_playlists` writes playlists. Both fill in `shared_forms`.

May import `viewers`, `titles`, `origin`, `http`, `settings` and `telemetry.tally`. Handlers share `steps`
and `passthrough`, and do not import each other.
"""
