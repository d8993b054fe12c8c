"""Double wells: a superlattice pairs the sites, and every pair gets the same rotation."""
