"""Which faces lie around which, and which are identified."""
