"""What a client keeps, and what it does with each frame."""
