"""The links in playlists and indexes, and how they are pointed at the gateway."""
