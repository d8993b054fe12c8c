"""Optimal experimental design: the shot fractions that minimise the largest variance."""
