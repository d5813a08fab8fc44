"""On-demand video on an HTTP or HTTPS server, whose segments are fetched when viewers request them."""
