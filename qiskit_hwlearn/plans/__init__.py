"""What a plan is: settings, the shots of each, and what it was made for."""
