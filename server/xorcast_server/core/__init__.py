"""The origin's state and rules. Events come in and actions go out: no sockets, clock or disk."""
