"""Video libraries, and the viewers and players that watch them at their own pace."""
