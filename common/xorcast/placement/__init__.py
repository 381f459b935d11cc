"""Which bytes of a chunk each seat keeps."""
