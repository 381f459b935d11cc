"""Which chunks the caches hold, and which leave."""
