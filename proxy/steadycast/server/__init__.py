"""The proxy's I/O: a thin layer between players, origins and the controller.

A request becomes an `exchange` on a `connection`, and `proxy` hands it to one of three handlers:
`manifests` rewrites an MPD, `switching` answers a switched set, and `relaying` passes on the rest.
A viewer is named by a *ticket* in the path (`routes`), and has a *session*. A steerable adaptation set is a
*ladder*; ladders of the same video share a *title*, which holds its curves (`library`). All traffic to
origins goes through `upstream` and its `cache`, and all calls to the controller through `steering`.
"""
