"""``make_plan``, and the guesses of the state that it takes: states, circuits and pilot runs."""
