"""What an operator has sent to all sites: the book of it, the sending, and the progress."""
