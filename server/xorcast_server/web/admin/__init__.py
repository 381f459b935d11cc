"""The operator's API: push, unpin and purge."""
