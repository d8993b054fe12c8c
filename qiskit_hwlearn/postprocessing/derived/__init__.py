"""Quantities that are functions of several estimates."""
