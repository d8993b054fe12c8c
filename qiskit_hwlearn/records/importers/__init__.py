"""Shots from arrays, counts, totals, CSV files and vendors' results."""
