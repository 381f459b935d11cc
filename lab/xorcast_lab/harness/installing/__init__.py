"""Real package managers, and generated repositories that are shaped as the public ones are."""
