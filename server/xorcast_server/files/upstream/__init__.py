"""A web server as the library: the origin is a shared HTTP cache (RFC 9111) in front of it."""
