"""The `xorcast` command: arguments in, output out."""
