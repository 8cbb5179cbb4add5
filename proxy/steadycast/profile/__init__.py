"""Measuring a whole title from the command line."""
