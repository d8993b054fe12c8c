"""Settings that are circuits, which may entangle."""
