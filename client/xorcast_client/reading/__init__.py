"""From what readers ask for to requests for chunks, now and ahead. No sockets and no clock."""
