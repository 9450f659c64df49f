"""Learning the parameters of what the user declared."""
