import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abrlab.errors import InputError
from abrlab.media.content import FillerContent, MemoryCache
from abrlab.media.formats.dash_writer import video_urls, write_mpd
from abrlab.media.ladder import Ladder
from abrlab.media.sizes import read_sizes

MOVIE = {
    "segment_duration_ms": 2000,
    "bitrates_kbps": [8, 4],
    "segment_sizes_bits": [[16000, 8000], [801, 80]],
}
LADDER = Ladder((4000.0, 8000.0), (2.0, 2.0), ((1000, 2000), (10, 101)))


def test_a_sabre_movie(tmp_path):
    (tmp_path / "movie.json").write_text("// mine\r\n" + json.dumps(MOVIE), encoding="utf-16")
    assert read_sizes(tmp_path / "movie.json") == LADDER
    with pytest.raises(InputError, match="last 2 s"):
        read_sizes(tmp_path / "movie.json", segment_duration_s=4)


def test_numbers_in_quotes_are_numbers(tmp_path):
    quoted = {
        "segment_duration_ms": "2000",
        "bitrates_kbps": [" 8", "4.0"],
        "segment_sizes_bits": [["1.6e4", 8000], ["801", "80"]],
    }
    (tmp_path / "movie.json").write_text(json.dumps(quoted))
    assert read_sizes(tmp_path / "movie.json") == LADDER


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"segment_duration_ms": "2s"}, "segment_duration_ms: '2s' must be a finite number"),
        ({"segment_duration_ms": "2,000"}, "'2,000' must be a finite number"),
        ({"bitrates_kbps": ["nan", "1e999"]}, "'nan' must be a finite number"),
        ({"bitrates_kbps": [4, 4]}, "two rungs have the bitrate"),
        ({"segment_sizes_bits": []}, "must be a list that is not empty"),
        ({"segment_sizes_bits": [[8, 8], [8]]}, r"segment_sizes_bits\[1\] has 1 sizes"),
        ({"segment_sizes_bits": [[8, 1e15]]}, "past the limit"),
    ],
)
def test_a_wrong_movie_names_its_key(tmp_path, changes, message):
    (tmp_path / "movie.json").write_text(json.dumps(MOVIE | changes))
    with pytest.raises(InputError, match=message):
        read_sizes(tmp_path / "movie.json")


def test_a_pensieve_folder_as_people_save_it(tmp_path):
    (tmp_path / "video_size_0").write_text("\ufeffbytes\r\n2000\r\n\r\n# last\r\n101\r\n", encoding="utf-8")
    (tmp_path / "video_size_1").write_text("1000\n10", encoding="utf-16")
    (tmp_path / ".DS_Store").write_bytes(b"\0\1")
    assert read_sizes(tmp_path, [8000, 4000], 2) == LADDER
    with pytest.raises(InputError, match=r"set media\.bitrates"):
        read_sizes(tmp_path)
    (tmp_path / "video_size_1").write_text("1000\nten")
    with pytest.raises(InputError, match="video_size_1, line 2: 'ten' is not a size"):
        read_sizes(tmp_path, [8000, 4000], 2)


def test_the_public_video_is_the_same_in_both_formats(data):
    folder, movie = read_sizes(data / "envivio"), read_sizes(data / "envivio.json")
    assert (folder.bitrates_bps, folder.segment_duration_s) == (movie.bitrates_bps, movie.segment_duration_s)
    assert folder.sizes_bytes[:48] == movie.sizes_bytes
    assert read_sizes(data / "formats/sabre-movie.json").rung_count == 10


def test_mangled_sizes_give_a_ladder_or_our_own_error(tmp_path):
    values = st.none() | st.integers() | st.floats() | st.just("8")
    for _ in range(2):
        values |= st.lists(values, max_size=2)

    @given(
        st.dictionaries(st.sampled_from(list(MOVIE)), values), st.text("0123456789,.e+-#\n x", max_size=30)
    )
    def check(changes, column):
        (tmp_path / "movie.json").write_text(json.dumps(MOVIE | changes))
        (tmp_path / "video_size_0").write_text(column)
        for arguments in [(tmp_path / "movie.json",), (tmp_path, [1000], 1)]:
            with suppress(InputError):
                assert min(map(min, read_sizes(*arguments).sizes_bytes)) > 0

    check()


def test_sizes_are_served_as_filler_that_loops():
    content = FillerContent(LADDER)
    urls = video_urls(
        write_mpd(content.presentation, "/v/", steered=False, segment_count=5), "http://127.0.0.1/a.mpd"
    )
    assert (urls.segment_count, urls.url(4), urls.seconds(4)) == (5, "http://127.0.0.1/v/video/0/4.m4s", 2)
    assert content.steered_segment(1, 3) == bytes(101)


def test_the_memory_cache_forgets_what_was_used_longest_ago():
    loads, cache = [], MemoryCache(limit_bytes=10)
    for size in [4, 5, 4, 3, 4, 5, 11]:
        assert (cache.get(size) or loads.append(size) or cache.put(size, bytes(size))) == bytes(size)
        assert cache.held_bytes <= 10
    assert loads == [4, 5, 3, 5, 11]
