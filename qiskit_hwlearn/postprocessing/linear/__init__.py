"""Estimates that are weighted sums over shots, and the influences of their units."""
