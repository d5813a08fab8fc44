"""The packet station on a virtual clock, with a scripted server in place of TCP."""

import struct
from itertools import islice, repeat
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cells import fixed, small_cell

from abrlab.server.radio.links.loss import RandomLoss
from abrlab.server.radio.transports.contract import Transfer
from abrlab.server.radio.transports.ip import Body, is_ipv4, tcp_header
from abrlab.server.radio.transports.packet import PacketCounts, PacketQueue, PacketTransport, Wiring
from abrlab.testbed.scenario.experiment import Experiment

ACK, RESET = 0x10, 0x04
PING = bytes([0x45, *bytes(8), 1, *bytes(74)])
PLUGINS = """
from abrlab import Policy, Scheduler, Wait

class Patient(Policy):
    def choose(self, seen):
        return Wait() if seen.now_s < 0.1 else 1

class ByTheClock(Policy):
    def choose(self, seen):
        return min(int(seen.now_s * 10), 3)

class Late(Scheduler):
    def rank(self, waiting, now_s):
        return waiting if now_s > 0.21 else []
"""


def tcp(sequence=0, payload=b"", ports=(80, 5000), flags=ACK, window=1000):
    """With 52 bytes of headers, as Linux sends."""
    ip = bytes([0x45, *bytes(8), 6, *bytes(10)])
    return ip + struct.pack("!HHI4xBBH16x", *ports, sequence % 2**32, 8 << 4, flags, window) + payload


def response(size_bytes, sequence=0, ports=(80, 5000)):
    stream = f"HTTP/1.1 200 OK\r\nA: b\r\nContent-Length: {size_bytes}\r\n\r\n".encode() + bytes(size_bytes)
    return [tcp(sequence + at, stream[at : at + 1448], ports) for at in range(0, len(stream), 1448)]


class Bench:
    def __init__(self, folder, clients=None, access_point=None, queue_length=1000, retry_limit=7):
        (folder / "plugins.py").write_text(PLUGINS)
        experiment = Experiment(small_cell(folder, clients, access_point))
        experiment.prepare()
        self.down, self.up, self.released, self.counts, self.slot = [], [], [], PacketCounts(), 0
        outlets = (lambda *sent: self.down.append(sent), lambda *sent: self.up.append(sent))
        wiring = Wiring(*outlets, queue_length, retry_limit, self.counts)
        self.access_point, self.group = experiment.access_point, experiment.cell.groups[0]
        transport = PacketTransport(experiment.cell, experiment.links, 1, wiring)
        self.access_point.use_transports(dict.fromkeys(experiment.links, transport))
        self.station = self.access_point.join(self.group, 0, "a", 0.0)
        self.viewer = self.station.viewer

    def run(self, slots=1):
        for _ in range(slots):
            self.access_point.run_slot(self.slot * 0.02)
            self.slot += 1

    def request(self, segment=0, sizes_bytes=None):
        def progressed(transfer, reached_s):
            if transfer.arrived_s is None and transfer.sent_bytes == transfer.size_bytes:
                self.released.append(transfer)

        transfer = Transfer(sizes_bytes or self.group.ladder.sizes(segment), progressed, segment)
        self.station.request(transfer, self.slot * 0.02)
        return transfer

    def send(self, packets):
        for packet in packets:
            self.station.from_server(packet, self.slot * 0.02)


def test_a_segment_is_done_when_its_last_packet_arrives_and_headers_take_airtime(tmp_path):
    bench = Bench(tmp_path, {"netem": "delay 30ms"})
    transfer = bench.request()
    bench.run()
    assert (bench.released, bench.viewer.committed, bench.viewer.bytes_left) == ([transfer], True, 37_500)
    packets = response(37_500, sequence=2**32 - 5000)
    bench.send(packets)
    bench.run()
    assert transfer.arrived_s is None
    assert 0 < bench.viewer.bytes_left == 37_500 - transfer.sent_bytes < 37_500
    bench.run()
    airtime_s = 8 * sum(map(len, packets)) / 10e6
    assert transfer.arrived_s == bench.down[-1][1] == pytest.approx(0.02 + airtime_s + 0.03)
    assert bench.viewer.airtime_s == transfer.airtime_s == pytest.approx(airtime_s)
    assert [packet for packet, _ in bench.down] == packets
    assert [(got.size_bytes, got.latency_s) for got in bench.viewer.history] == [(37_500, 0.06)]
    assert bench.station.client.player.empty_at_s == transfer.arrived_s + 1
    assert bench.viewer.link_rate_bps == pytest.approx(10e6 * 1448 / 1500)


def test_a_segment_with_a_hole_waits_for_tcp_to_fill_it(tmp_path):
    bench = Bench(tmp_path)
    transfer = bench.request()
    bench.run()
    packets = response(37_500)
    bench.send([*packets[:3], *packets[4:], packets[0]])
    bench.run(10)
    assert transfer.arrived_s is None
    assert 2 * 1448 < transfer.sent_bytes < 3 * 1448
    bench.send([packets[3]])
    bench.run()
    assert transfer.arrived_s == pytest.approx(0.22 + 0.02 + 0.0012)  # With no delay, a slot's hold shows.


def test_nothing_is_released_while_the_policy_waits_but_other_packets_pass(tmp_path):
    bench = Bench(tmp_path, {"policy": "plugins.py:Patient"})
    transfer = bench.request()
    bench.send([PING])
    bench.run(5)
    assert (bench.released, len(bench.down), bench.viewer.rung) == ([], 1, None)
    bench.run()
    assert (bench.released, transfer.rung) == ([transfer], 1)


def test_the_rung_stays_open_until_the_scheduler_offers_airtime(tmp_path):
    bench = Bench(tmp_path, {"policy": "plugins.py:ByTheClock"}, {"scheduler": "plugins.py:Late"})
    transfer = bench.request()
    bench.run(11)
    assert (bench.released, transfer.rung, bench.viewer.committed) == ([], 0, False)
    bench.run(10)
    assert (bench.released, transfer.rung) == ([transfer], 2)


def test_video_goes_in_order_unless_its_reader_has_stopped(tmp_path):
    bench = Bench(tmp_path)
    first, second = bench.request(0), bench.request(1)
    bench.run()
    bench.send(response(37_500)[:2])
    bench.run(3)
    assert bench.released == [first]
    bench.station.from_client(tcp(ports=(5000, 80), window=0), 0.08)
    bench.run()
    bench.send(response(37_500, ports=(80, 5001)))
    bench.run(3)
    assert (first.arrived_s, [got.segment for got in bench.viewer.history]) == (None, [second.segment])


def test_audio_and_video_are_told_apart_on_their_connections(tmp_path):
    bench = Bench(tmp_path)
    video, audio = bench.request(0), bench.request(None, (2000,))
    bench.run(2)
    bench.send(response(37_500)[:-1] + response(2000, ports=(80, 5001)))
    bench.run(3)
    assert (video.arrived_s, audio.arrived_s is None, bench.station.transfers) == (None, False, [video])


@pytest.mark.parametrize("end", ["from_client", "from_server"])
def test_a_reset_connection_takes_its_transfer_away(tmp_path, end):
    bench = Bench(tmp_path)
    bench.request()
    bench.run()
    bench.send(response(37_500)[:2])
    getattr(bench.station, end)(
        tcp(ports=(5000, 80) if end == "from_client" else (80, 5000), flags=RESET), 0.02
    )
    bench.run(2)
    assert (bench.station.transfers, bench.viewer.history, bench.viewer.committed) == ([], (), False)


def test_an_empty_transfer_only_asks_the_policy(tmp_path):
    bench = Bench(tmp_path, {"policy": fixed(2)})
    transfer = bench.request(0, (0,) * 4)
    bench.run()
    assert (transfer.rung, transfer.arrived_s, bench.station.transfers) == (2, 0.0, [])


def test_the_uplink_has_the_rate_and_delay_but_no_loss_and_no_airtime(tmp_path):
    bench = Bench(tmp_path, {"rate": "1.2mbit", "netem": "delay 50ms loss 50%"})
    bench.run()
    for _ in range(10):
        bench.station.from_client(tcp(payload=bytes(1448)), 0.005)
    bench.run(10)
    assert [at_s for _, at_s in bench.up] == pytest.approx([0.055 + 0.01 * n for n in range(1, 11)])
    assert bench.viewer.airtime_s == 0


def test_packets_wait_out_a_stretch_without_signal(tmp_path):
    (tmp_path / "gap.csv").write_text("time (s),rate (Mbit/s)\n0,0\n1,10\n2,10\n")
    bench = Bench(tmp_path, {"trace": "gap.csv"})
    bench.send([PING])
    bench.station.from_client(PING, 0.0)
    bench.run(60)
    assert [at_s for _, at_s in bench.down + bench.up] == pytest.approx([1.0, 1.0], abs=0.021)


def test_a_short_queue_still_lets_a_slot_be_filled(tmp_path):
    bench = Bench(tmp_path, {"rate": "12mbit"}, queue_length=3)
    bench.send([tcp(payload=bytes(1448))] * 30)
    bench.run()
    assert (len(bench.down), bench.counts.packets_past_queue_length) == (20, 7)


@pytest.mark.parametrize(("delay_ms", "trip_s"), [(0, 0.02), (5, 0.02), (20, 0.02), (50, 0.05)])
def test_a_trip_takes_as_long_wherever_in_a_slot_it_begins(tmp_path, delay_ms, trip_s):
    bench = Bench(tmp_path, {"netem": f"delay {delay_ms}ms"})
    bench.run()
    times_s = [0.001, 0.007, 0.019]
    for time_s in times_s:
        bench.station.from_server(PING, time_s)
    bench.run()
    sending_s = 8 * len(PING) / 10e6
    assert [at_s for _, at_s in bench.down] == pytest.approx([s + trip_s + sending_s for s in times_s])


def test_jitter_keeps_the_order(tmp_path):
    bench = Bench(tmp_path, {"netem": "delay 100ms 90ms"})
    for _ in range(100):
        bench.send([PING])
        bench.run()
    times_s = [at_s for _, at_s in bench.down]
    assert times_s == sorted(times_s)
    assert len({round(at_s - 0.02 * n, 3) for n, at_s in enumerate(times_s)}) > 30


@pytest.mark.parametrize(("retry_limit", "dropped"), [(0, 0.5), (1, 0.25), (3, 0.0625), (50, 0)])
def test_a_packet_is_dropped_when_its_retries_are_all_lost(retry_limit, dropped):
    counts = PacketCounts()
    queue = PacketQueue(20_000, retry_limit, counts)
    for _ in range(20_000):
        queue.add(PING, 0.0)
    used_s, carried = queue.carry(0.0, 100.0, 8 * len(PING) * 1000, RandomLoss(0.5).frames(Random(1)))
    assert counts.packets_past_retry_limit / 20_000 == pytest.approx(dropped, abs=0.01)
    assert len(carried) == counts.packets_delivered == 20_000 - counts.packets_past_retry_limit
    assert used_s == pytest.approx((counts.packets_delivered + counts.frames_lost) / 1000)


def test_a_full_queue_drops_the_newest():
    counts = PacketCounts()
    queue = PacketQueue(3, 0, counts)
    for number in range(5):
        queue.add(bytes([number]), 0.0)
    assert [packet[0] for packet, _ in queue.carry(0.0, 1.0, 1e6)[1]] == [0, 1, 2]
    assert (counts.packets_past_queue_length, queue.size_bytes) == (2, 0)


@given(st.lists(st.integers(20, 1500), min_size=1, max_size=30), st.floats(1e-3, 0.1))
def test_airtime_adds_up_however_slots_cut_the_packets(sizes_bytes, slot_s):
    queue = PacketQueue(30, 0, PacketCounts())
    for size_bytes in sizes_bytes:
        queue.add(bytes(size_bytes), 0.0)
    total_s = 8 * sum(sizes_bytes) / 1e6
    turns = (queue.carry(0.0, airtime_s, 1e6) for airtime_s in repeat(slot_s))
    used_s, carried = zip(*islice(turns, int(total_s / slot_s) + 2), strict=True)
    assert sum(used_s) == pytest.approx(total_s)
    assert [len(packet) for turn in carried for packet, _ in turn] == sizes_bytes


@given(st.permutations(range(12)), st.integers(0, 2**32 - 1))
def test_a_body_is_readable_up_to_its_first_hole(order, first):
    body = Body(80, 5000, first, 1200)
    for count, piece in enumerate(order, 1):
        body.receive((first + 100 * piece) % 2**32, 100)
        assert body.readable_bytes == 100 * min(set(range(13)) - set(order[:count]))


@given(st.integers(0, 120), st.dictionaries(st.integers(0, 60), st.integers(0, 255), max_size=6))
def test_any_bytes_read_as_a_packet_or_as_none(length, changes):
    packet = bytes(changes.get(at, byte) for at, byte in enumerate(response(10)[0][:length]))
    if is_ipv4(packet) and (header := tcp_header(packet)):
        assert 0 <= header.payload_at <= len(packet)
        body = Body.announced_in(packet, header)
        assert body is None or body.size_bytes == 10
