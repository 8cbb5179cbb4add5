"""What to measure next, and within which budget."""
