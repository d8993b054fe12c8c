"""Settings that rotate the orbitals of fermions, and then read every occupation.

Qubit p is orbital p with spin up, and qubit p + n the same with spin down, under the Jordan-Wigner
map. ``orbitals/`` may take any real rotation, and ``wells/`` turns all pairs of sites alike.
"""
