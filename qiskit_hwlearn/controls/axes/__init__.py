"""Settings that turn each zone of qubits to an axis."""
