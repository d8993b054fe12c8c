"""The distribution of the number of ones along an axis."""
