"""From what readers ask for to requests for chunks, now and ahead of time."""
