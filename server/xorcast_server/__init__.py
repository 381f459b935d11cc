"""The origin: its files, its clients' cache metadata, its slots and its HTTP app."""
