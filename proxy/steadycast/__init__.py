"""Steadycast: a DASH proxy that chooses every viewer's bitrate jointly.

The public Python interface is what `steadycast.avr` and `steadycast.replay` list in `__all__`.
Every other module is internal and may change in any release.

Each folder's docstring says what it may import. The contracts in pyproject.toml hold that. `address`,
`directories`, `errors` and `text` are small helpers that any folder may import.
"""

__version__ = "0.1.0"
