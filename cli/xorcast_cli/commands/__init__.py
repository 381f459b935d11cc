"""One module for each command: `configure` adds its flags, and `execute` runs it."""
