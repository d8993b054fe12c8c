"""Any real rotation of a molecule's orbitals, the same for both spins."""
