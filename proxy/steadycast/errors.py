"""The base of every error that a user can mend."""


class SteadycastError(Exception):
    """Bad input or a missing resource. The message says what was wrong, where, and what to do."""
