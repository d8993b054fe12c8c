"""Plans for a guess of the state. Their weights are the kernels of ``kernels/tuned``."""
