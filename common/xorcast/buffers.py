"""Any buffer of bytes."""

Bytes = bytes | bytearray | memoryview
