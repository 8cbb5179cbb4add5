"""The steps of a segment's way, which its handler takes in order.

    resolving   for HLS, which ladder and treatment a URL means, as `refreshing` keeps them
    finding     the viewer's ladder, and the segment that the URL means
    following   the same, where that ladder has changed under the viewer
    choosing    the rung, under the `ceiling`, and as `resumes` demands
    adapting    that rung's bytes, fetched and rewritten, with the help of `fragments`
    fallbacks   another rung, or the origin's own bytes, if that failed
    sending     the response, which a `false_start` may break off
    continuing  a part of a response that was sent before, in place of all these

May import `handlers.passthrough`, and what `handlers` may. A step imports no later one.
"""
