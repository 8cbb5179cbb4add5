"""The command line: one module a command, each with a function `command`.

May import any other folder. None imports it.
"""
