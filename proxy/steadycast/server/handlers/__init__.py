"""One for each kind of request."""
