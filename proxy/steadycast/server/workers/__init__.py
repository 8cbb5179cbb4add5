"""Serving with several processes. A parent holds the ports, and *workers* answer the players.

Each viewer has a *home* in one worker, with its session and its place in that worker's controller, and all of
a group has the same home. A request that reaches another worker is passed there with its socket. Viewers of
two workers who are found to share a link are brought together between two segments.

In a worker: `homes` says where a viewer belongs, `usher` acts on that through `post` and `tunnel`, and `desk`
answers the parent over a `line`. In the parent: `supervisor` keeps the workers running, `rounds` looks in on
them, and `combined` adds up their answers for the admin port. All share a `roster`.

May import `telemetry`, `app`, and all below it.
"""
