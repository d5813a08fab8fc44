"""DASH in each of its forms, from ffmpeg's own muxer."""

import re

RUNGS = "-map 0:v -map 0:v -map 0:a -s:v:0 160x90 -b:v:0 200k -s:v:1 96x54 -b:v:1 50k -g 10 -sc_threshold 0"
FORMS = {
    "numbers on a timeline": "",
    "times": "-media_seg_name $RepresentationID$-$Time$.m4s",
    "numbers without a timeline": "-use_timeline 0",
    "a list": "-use_template 0",
    "byte ranges": "-single_file 1",
    "an index": "-single_file 1 -global_sidx 1",
    "chunks": "-streaming 1 -frag_type duration -frag_duration 0.2",
    "chunks without a timeline": "-streaming 1 -frag_type every_frame -use_timeline 0",
    "delimiters": "-x264-params aud=1",
    "HEVC": "-c:v libx265 -preset ultrafast -x265-params open-gop=0:scenecut=0:pools=none -an",
}


def package(ffmpeg, clip, folder, form):
    ffmpeg.run("-i", clip, *f"{RUNGS} {FORMS[form]} -seg_duration 1 -f dash a.mpd".split(), folder=folder)
    manifest = folder / "a.mpd"
    if form == "an index":
        manifest.write_text(
            re.sub("(?s)<SegmentList.*?</SegmentList>", "<SegmentBase/>", manifest.read_text())
        )
    return manifest
