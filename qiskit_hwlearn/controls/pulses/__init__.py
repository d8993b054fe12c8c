"""Global pulses during which the interactions stay on."""
