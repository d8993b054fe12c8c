"""What a device can do: its settings, its visible space and its channel."""
