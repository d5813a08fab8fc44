"""Manifest and container formats: reading and writing DASH, reading MP4, and checking media for damage."""
