"""The client side of a stream: playback, fetching, and traffic that competes with video."""
