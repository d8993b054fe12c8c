"""The default simulation: prepare a noiseless state once, then rotate and sample it."""
