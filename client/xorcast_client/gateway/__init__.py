"""A client's HTTP face."""
