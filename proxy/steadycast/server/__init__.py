"""The proxy: all I/O between players, origins and the controller.

`app` puts the parts together, `dispatch` gives each request to a handler, and `settings` says what can be
set. A viewer is named by a *ticket* in the path, and has a *session*. A steerable set is a *ladder*;
ladders of the same video share a *title*, which holds its curves.

May import `control`, `quality`, and `formats` but no one format. Inside it, each of these imports only
later ones: `process`, `app`, `dispatch`, `handlers`, `viewers`, `titles`, `origin`, `http`, `settings`.
"""
