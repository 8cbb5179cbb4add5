"""Replays bandwidth traces against the proxy's own controller and against client-side algorithms."""
