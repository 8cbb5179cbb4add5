"""Speaks HTTP to players: sockets, headers, ranges, writing a response and timing its delivery.

May import `telemetry.tally`. `delivery` alone reaches up, to tell `viewers.controller_bridge` what it
timed.
"""
