"""Packets: whether one rung's MPEG-TS segment can stand in for another's.

`stream.read_stream` describes a segment, `swapping.obstacle` compares rungs, `mending.mend` evens out their
B-frame delays, and `aes` opens AES-128.

May import nothing else of `formats` but `obstacles`.
"""
