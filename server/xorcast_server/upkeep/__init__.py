"""What a service does beside serving: remembering, and looking through its library."""
