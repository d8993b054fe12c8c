"""The correction of readout errors, and the noise that a calibration brings."""
