"""Matrices of pair correlators, and their sums over a lattice."""
