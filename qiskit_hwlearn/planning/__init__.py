"""``make_plan``: which settings to measure, and how many shots each."""
