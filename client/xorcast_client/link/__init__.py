"""A client's connection to its origin, and its open requests."""
