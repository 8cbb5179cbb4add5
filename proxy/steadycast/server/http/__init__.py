"""Sockets, headers, ranges, writing a response and timing its delivery."""
