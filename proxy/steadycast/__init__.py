"""Steadycast: a DASH proxy that chooses every viewer's bitrate jointly.

The public Python interface is what `steadycast.avr` and `steadycast.replay` list in `__all__`.
Every other module is internal and may change in any release.
"""

__version__ = "0.1.0"
