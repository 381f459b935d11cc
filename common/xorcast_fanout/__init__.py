"""The sockets under xorcast: each client's WebSocket, and the ways to send one frame to all."""
