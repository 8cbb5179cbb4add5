"""Runs the proxy as a process: gathers its settings, listens, keeps time and drains.

May import all of `server`. Nothing else in `server` imports it.
"""
