"""Estimates and error bars, from records alone."""
