"""Shots from arrays, counts and CSV files."""
