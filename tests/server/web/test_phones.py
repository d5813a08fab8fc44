"""A phone joins a server that listens beyond loopback, within network namespaces."""

import http.client
import io
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import zxingcpp
from served import lacking, need_browser, need_program, served, write_video_cell
from small_cells import fixed, wait_for

from abrlab.errors import RunError
from abrlab.server.http.app import listen, outside_origins
from abrlab.testbed.cli.serve import print_qr_code

REAL = {"name": "lab", "link": "real", "rate": None, "policy": fixed(1), "buffer": "2s"}


def scanned(text):
    """What a camera reads on a dark terminal."""
    lines = [line for line in re.sub(r"\x1b\[[\d;]*m", "", text).splitlines() if line.startswith("█")]
    light = [[glyph in half for glyph in line] for line in lines for half in ("█▀", "█▄")]
    picture = np.kron(np.array(light, dtype=np.uint8) * 255, np.ones((6, 6), dtype=np.uint8))
    return [code.text for code in zxingcpp.read_barcodes(picture, try_invert=False)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
@pytest.mark.parametrize("address", ["http://10.0.0.2:80/play", "http://[2001:db8::1234:5678]:8000/play"])
def test_the_code_decodes(kind, address):
    print_qr_code(address, out := kind())
    assert scanned(out.getvalue()) == [address]


def test_a_terminal_without_blocks_gets_no_code():
    print_qr_code("http://10.0.0.2/play", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert out.tell() == 0


def test_loopback_has_no_address_for_phones():
    with listen("127.0.0.1", 0) as listener:
        assert outside_origins(listener) == []


@pytest.fixture
def network():
    try:
        from abrlab.testbed.engines.packet.engine import require_privileges

        require_privileges()
    except RunError as error:
        lacking(str(error))
    need_program("ip"), need_program("tc")
    with runpy.run_path(Path(__file__).parents[3] / "benchmarks" / "shaped_network.py")["lab"](
        20e6
    ) as network:
        yield network


def test_a_phone_plays_from_the_code_and_cannot_use_the_controls(tmp_path, network, scripts):
    from concurrent.futures import ThreadPoolExecutor

    from playwright.sync_api import sync_playwright

    def ask(path, body=None, token="none"):
        connection = http.client.HTTPConnection("10.9.0.2", 8000, timeout=60)
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
        connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        with connection.getresponse() as reply:
            answer = reply.status, reply.read()
        connection.close()
        return answer

    def be_a_phone(address, token):
        with network.phones.entered(), sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=need_browser(), args=["--disable-gpu"])
            page = browser.new_page(viewport={"width": 360, "height": 640})
            page.goto(address, timeout=60_000)
            page.wait_for_function("document.querySelector('video').currentTime > 1", timeout=60_000)
            assert page.inner_text("#note") == "lab · steered · 360p"
            (viewer,) = json.loads(ask("/api/state")[1])["viewers"]
            assert (viewer["group"], viewer["rung"], viewer["estimated"]) == ("lab", 1, False)
            swap = {"group": "lab", "policy": "bola"}
            assert [ask("/api/policy", swap)[0], ask("/api/policy", swap, token)[0]] == [401, 200]
            assert all(token.encode() not in ask(path)[1] for path in ("/", "/play", "/api/setup"))
            assert [json.loads(ask("/api/setup", None, t)[1])["can_control"] for t in ("x", token)] == [
                False,
                True,
            ]
            page.goto("about:blank")
            wait_for(lambda: not json.loads(ask("/api/state")[1])["viewers"])

    scenario = write_video_cell(tmp_path, {}, REAL)
    with network.serving(scenario, "--dashjs", scripts["dashjs"]) as log, ThreadPoolExecutor(1) as thread:
        (address,) = scanned(said := log.read_text())
        assert address == "http://10.9.0.2:8000/play"
        assert "Serving at http://10.9.0.2:8000/#token=" in said
        assert f"Phones play at {address}\n" in said
        thread.submit(be_a_phone, address, re.search(r"#token=(\S+)", said)[1]).result()


def test_the_player_page_says_what_is_wrong_and_the_dashboard_waits(tmp_path, page):
    from playwright.sync_api import expect

    with served(write_video_cell(tmp_path, REAL)) as server:
        assert "Phones" not in server.said
        page.goto(f"{server.address}play?group=<b>")
        expect(page.locator("#note")).to_have_text("There is no group <b>; choose from lab.")
        page.goto(server.address)
        expect(page.locator("#stage-note")).to_contain_text("This link is real")
        assert server.end()["clients"] == []
