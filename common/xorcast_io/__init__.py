"""What both ends need of the machine: the event loop, sockets, folders and metrics."""
