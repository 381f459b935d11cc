"""Real processes, the networks that they run in, and the readers that load them."""
