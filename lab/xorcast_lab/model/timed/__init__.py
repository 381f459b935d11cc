"""A log on its own clock, through the service's own core. No bytes move."""
