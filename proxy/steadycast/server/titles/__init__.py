"""The library of titles, and probing their init segments."""
