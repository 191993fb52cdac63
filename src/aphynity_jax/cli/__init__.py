"""The `aphynity` command: arguments in, library calls out."""
