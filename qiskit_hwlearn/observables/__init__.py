"""Users' operators, read into Pauli strings grouped by support."""
