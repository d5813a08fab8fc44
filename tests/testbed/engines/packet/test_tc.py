import json
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cells import small_cell, write_cell

from abrlab.errors import InputError
from abrlab.server.radio.links.netem import parse_netem
from abrlab.testbed.engines.packet.tc import netem_options, tc_script

EVERY_KIND = [
    {"name": "a $(b) `c`", "count": 2, "netem": "delay 20ms 5ms 25% distribution normal loss 0.00001% 10%"},
    {"name": "state", "rate": "1.5kbit", "netem": "delay 0.25ms 1ms loss state 1% 30% 2% 50% 0.1%"},
    {"name": "bursts", "count": 0, "netem": "loss gemodel 1% 30%"},
    {"name": "walking", "profile": "walking", "start": "1s"},
]


def script(folder, clients, access_point=None):
    return tc_script(small_cell(folder, clients, access_point), "eth0", "192.0.2.1")


def downlink(made, kind):
    return [
        line.partition(f" {kind} ")[2] for line in made.commands if "eth0" in line and f" {kind} " in line
    ]


def test_viewers_share_a_channel_and_each_has_its_delay_and_loss(tmp_path):
    made = script(tmp_path, {"count": 4, "rate": "12mbit", "netem": "delay 20ms loss 2%"}, {"channels": 1})
    assert downlink(made, "htb") == ["rate 12mbit quantum 1514"] + ["rate 3mbit ceil 12mbit quantum 1514"] * 4
    assert downlink(made, "netem") == ["limit 1020 delay 20ms loss random 2%"] * 4
    uplink = [line for line in made.commands if "abrlab-up" in line and "netem" in line]
    assert [line.partition("netem ")[2] for line in uplink] == ["limit 1020 delay 20ms"] * 4
    assert made.addresses["a-4"] == "192.0.2.4"
    assert "Link-layer retries" in made.text()
    assert "Traces" not in made.text()


def test_what_moves_is_replaced_by_its_mean_and_named(tmp_path):
    (tmp_path / "trace.json").write_text(
        json.dumps(
            [
                {"duration_ms": 3000, "bandwidth_kbps": 1000, "latency_ms": 100},
                {"duration_ms": 1000, "bandwidth_kbps": 5000, "latency_ms": 20},
            ]
        )
    )
    fading = [{"duration": "3s"}, {"duration": "1s", "rate_scale": 0.5, "netem": "loss 70%"}]
    levels = [{"power": 1, "netem": "rate 1mbit"}, {"power": 2}, {"power": 9, "netem": "loss 99%"}]
    groups = [
        {"trace": "trace.json"},
        {"name": "b", "rate": "8mbit", "fading": fading, "power_levels": levels},
    ]
    made = script(tmp_path, groups, {"peak_power": 2})
    assert [re.search(r"ceil (\w+)", line)[1] for line in downlink(made, "htb")[1:]] == ["2mbit", "7mbit"]
    assert downlink(made, "netem") == ["limit 1007 delay 40ms", "limit 1000 delay 0ms loss random 10%"]
    for topic in ("Traces", "Fading", "Several loss models", "Power levels", "The limits on power"):
        assert any(remark.startswith(topic) for remark in made.left_out)


@given(
    st.sampled_from(["", "delay 7ms", "delay 1s 250us", "delay 9ms 3ms 25% distribution normal"]),
    st.sampled_from([("random", 2), ("state", 5), ("gemodel", 4)]),
    st.lists(st.integers(0, 10_000), min_size=1, max_size=5),
)
def test_the_options_read_back_as_the_same_link(delay, model, hundredths):
    line = " ".join([delay, "loss", model[0], *(f"{n / 100}%" for n in hundredths[: model[1]])])
    netem = parse_netem(line)
    again = parse_netem(netem_options(netem))
    assert vars(again.loss) == pytest.approx(vars(netem.loss))
    apart = {"loss": None, "warnings": None}
    assert vars(again) | apart == pytest.approx(vars(netem) | apart)


def test_tc_itself_accepts_every_line(tmp_path, cli, privileged):
    """In a namespace of the test's own. tc parses a line before it finds that the kernel lacks a qdisc."""
    text = cli("tc", write_cell(tmp_path, EVERY_KIND, {"channels": 2})).stdout
    commands = "ip link add eth0 type veth peer name peer\n" + text.replace("set -e\n", "")
    wrong = "tc qdisc add dev eth0 parent 1:1 netem loss wrong"
    done = subprocess.run(
        ["unshare", "--net", "sh"], input=f"{commands}\n{wrong}", capture_output=True, text=True, timeout=60
    )
    complaints = set(done.stderr.splitlines()) - {"Error: Specified qdisc kind is unknown."}
    assert (complaints, text.count(" netem limit ")) == ({"Unknown loss parameter: wrong"}, 10)


@pytest.mark.parametrize(
    ("device", "address", "count", "message"),
    [
        ("eth0; ls", "192.0.2.1", 1, "--device"),
        ("eth0", "router", 1, "--first-address"),
        ("eth0", "255.255.255.255", 2, "--first-address"),
        ("eth0", "192.0.2.1", 2001, "past the limit of 2,000"),
    ],
)
def test_mistakes_are_named(tmp_path, device, address, count, message):
    with pytest.raises(InputError, match=message):
        tc_script(small_cell(tmp_path, {"count": count}), device, address)
