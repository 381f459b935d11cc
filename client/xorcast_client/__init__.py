"""A client: its share store, its receiver and its HTTP gateway."""
