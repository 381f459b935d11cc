"""The ways of bringing one frame to many clients."""
