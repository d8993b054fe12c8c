"""The table of shots as CSV, specified in ``docs/reference/file-formats.md``."""
