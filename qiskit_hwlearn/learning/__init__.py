"""From estimates to models: the states that the shots allow, and fitted parameters."""
