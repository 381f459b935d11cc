"""The origin's HTTP face: the clients' sessions, status, metrics and the live page."""
