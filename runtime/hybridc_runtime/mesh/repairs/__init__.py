"""From raw points and loops to a valid mesh: the checks, and the repairs of what they find."""
