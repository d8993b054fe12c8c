"""Features summed over shots. Readout correction enters here, and no statistics do."""
