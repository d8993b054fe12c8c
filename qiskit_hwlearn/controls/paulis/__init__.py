"""Axes that are X, Y or Z, where a setting measures a string exactly or not at all."""
