"""The processes of a run. Each reads orders from its standard input and answers on its output."""
