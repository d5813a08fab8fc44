"""What a bench plays: drawn cells, the suites of public traces, and the rivals."""
