"""The bytes of messages and frames."""
