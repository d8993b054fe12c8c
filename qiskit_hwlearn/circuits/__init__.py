"""The circuits that measure a plan, and the way from their results to records."""
