"""Pushes at work: what needs the supply, a clock or the sites."""
