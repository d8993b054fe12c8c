"""Where shots are taken: IBM, another vendor, any Sampler, or the default simulation."""
