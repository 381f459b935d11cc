"""What a result is kept as: CSV, charts and HTML pages. Only charts need the `plot` extra."""
