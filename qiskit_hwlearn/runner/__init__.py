"""Taking shots: the default simulation, Samplers, and jobs that survive."""
