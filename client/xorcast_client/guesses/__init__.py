"""What a reader will ask for next. No sockets, no clock and no disk."""
