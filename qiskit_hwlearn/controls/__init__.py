"""What a device can do. Each kind of control has a folder, with its settings and their blocks."""
