"""Zero-noise extrapolation of records that were taken at several noise factors."""
