"""Purities and overlaps from the outcomes of locally random settings."""
