"""The HTTP server that streams to players, through the access point."""
