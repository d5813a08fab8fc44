import math
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abrlab.server.http.headers import parse_cmcd, write_cmcd

DASHJS_V1 = 'bl=200,br=300,bs,cid="bbb",d=1000,dl=100,nor="seg-0-5.m4s",ot=v,pr=2,sid="sid-1",st=v,su,tb=2400'
DASHJS_V2 = 'bl=(2900;v),br=(750;v),lab=(300;v 64;a),nor=("seg-1-11.m4s"),ot=v,sid="sid-1",sn=25,sta=p,v=2'
SHAKA_V2 = 'bl=4100,br=300,cid="bbb",d=1000,nor=("../a/seg-0-11.m4s"),ot=v,rtp=400,sid="sid-1",sn=24,v=2'


@pytest.mark.parametrize(
    ("texts", "buffer_s"),
    [
        ([DASHJS_V1], 0.2),
        ([DASHJS_V2], 2.9),
        ([SHAKA_V2], 4.1),
        (["bl=(3100;a 2900;v),ot=v,v=2"], 2.9),
        (["bl=(3100;a 2900;v),ot=a,v=2"], 2.9),
        ([quote(SHAKA_V2)], 4.1),
        (["bl%3D20200%2Cbr%3D6000%2Cot%3Dv"], 20.2),
        (['bl=1500,nor="a%22%2Cbl%3D9000"'], 1.5),
        (["bl=(1500),v=2"], 1.5),
        (["bl=1500", "ot=av"], 1.5),
        ([" ot=v , bl=1500 "], 1.5),
        (['cid="a,bl=9000",bl=1500,sid="\\",bl=9000"'], 1.5),
        (['br=oops,=,,bl=1500,sid="open'], 1.5),
        (["bl=1500", "ot=a"], None),
        (["bl=(3100;a),v=2"], None),
        ([], None),
        *(([f"bl={text}"], None) for text in ("", "nan", "inf", "1e9", '"15"', "(", "()", "٣", "9" * 400)),
    ],
)
def test_the_video_buffer_is_read_and_all_else_ignored(texts, buffer_s):
    assert parse_cmcd(texts).buffer_s == buffer_s


@pytest.mark.parametrize(
    ("text", "speed"),
    [
        (DASHJS_V1, 2),
        (SHAKA_V2, 1),
        ("pr=1.08", 1.08),
        ("pr=999", 16),
        ("pr=0", None),
        ("pr=-2", None),
        ("", None),
    ],
)
def test_the_playback_rate(text, speed):
    assert parse_cmcd([text]).speed == speed


def test_an_untagged_level_on_an_audio_request_is_the_audio_s():
    assert parse_cmcd(["bl=1500"], for_video=False).buffer_s is None


@given(st.floats(0, 1e5), st.floats(0, 1e6), st.booleans())
def test_an_emulated_report_reads_back(buffer_s, now_s, starved):
    report = parse_cmcd([write_cmcd(buffer_s, now_s, starved, "0-abc")])
    assert report == pytest.approx((buffer_s, now_s, 1), abs=1e-6)


@given(st.permutations(DASHJS_V2.split(",")), st.integers(0, 9))
def test_any_order_and_any_split_between_headers_is_the_same(members, cut):
    assert parse_cmcd([",".join(members[:cut]), ",".join(members[cut:])]).buffer_s == 2.9


PIECES = st.sampled_from(
    [*'(),;="\\ -.', "bl", "abrlab-bl", "abrlab-at", "pr", "%3D", "ot", "v", "a", "12", "\0", "\udcff"]
)


@settings(max_examples=300)
@given(st.lists(st.text() | st.lists(PIECES, max_size=30).map("".join), max_size=4), st.booleans())
def test_fuzz_gives_finite_numbers_or_nothing(texts, for_video):
    assert all(value is None or math.isfinite(value) for value in parse_cmcd(texts, for_video))


@pytest.mark.parametrize("piece", ['"', '"\\', "(", ",", 'a="', ";v "])
def test_long_runs_of_one_piece_do_not_hide_a_good_header(piece):
    assert parse_cmcd([piece * (8000 // len(piece)), piece * 10**6, "bl=700"]).buffer_s == 0.7
