"""Video: ladders and timelines, encoding, manifests, and the segments that the server sends.

    a format's reader -> Tracks -> PackagedContent -> Ladder          for policies
                                                   -> Presentation    for a format's writer
                                                   -> segments        for players

Only `formats/` knows a manifest format. `store.py` and `origin/` supply the bytes, from disk and over HTTP.
"""
