"""The one thing that a client asks for a file. It is there whether or not the origin is."""
