"""`abrlab serve` as users run it, and the outside programs that its tests need."""

import asyncio
import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import pytest
from small_cells import wait_for

from abrlab.errors import AbrlabError
from abrlab.testbed.engines.browser import find_browser


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()


class Served:
    def __init__(self, process, log):
        self.process, self._log = process, log
        self.address = ""

    @property
    def said(self):
        return self._log.read_text()

    def ask(self, path, method="GET", body=None, headers=None):
        connection = http.client.HTTPConnection(urlsplit(self.address).netloc, timeout=120)
        try:
            connection.request(method, path, body, headers or {})
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read())
        finally:
            connection.close()

    def change(self, name, headers=None, **body):
        headers = {"Content-Type": "application/json"} | (headers or {})
        return self.ask(f"/api/{name}", "POST", json.dumps(body), headers)

    def state(self):
        return json.loads(self.ask("/api/state").body)

    def viewer(self, home):
        return next(viewer for viewer in self.state()["viewers"] if viewer["id"] in home)

    def new_viewer(self, group="a", manifest=None):
        """The start of a new viewer's paths."""
        reply = self.ask(manifest or f"/stream/{quote(group, safe='')}/steered.mpd")
        return re.search(r"/viewer/[^/]+/", reply.text)[0]

    def rung(self, home, segment, query=""):
        reply = self.ask(f"{home}steered/{segment}.m4s{query}")
        assert reply.status == 200, reply.text
        return int(reply.headers["Abrlab-Rung"])

    def end(self, number=signal.SIGINT, plugins_failed=False):
        """The summary."""
        self.process.send_signal(number)
        printed, _ = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, self.said
        assert plugins_failed or "Traceback" not in self.said, self.said
        return json.loads(printed)


@contextmanager
def served(scenario, *arguments, **environment):
    log = scenario.with_name("serve.log")
    command = [sys.executable, "-m", "abrlab", "serve", scenario, "--port", "0", "--json", *arguments]
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, cwd=scenario.parent, env=os.environ | environment, stdout=subprocess.PIPE, stderr=errors
        ) as process,
    ):
        try:
            server = Served(process, log)
            wait_for(lambda: "Ctrl-C" in server.said or process.poll() is not None, 240)
            assert process.poll() is None, server.said
            server.address = re.search(r"http://\S+", server.said)[0]
            yield server
        finally:
            process.kill()


def write_video_cell(folder, *groups, **top):
    """A scenario on the generated video, whose groups are on 20 Mbit/s unless they differ."""
    clients = [{"name": "a", "policy": "fixed", "rate": "20mbit"} | group for group in groups or [{}]]
    (folder / "cell.json").write_text(json.dumps({"clients": clients} | top))
    return folder / "cell.json"


def lacking(reason):
    if os.environ.get("ABRLAB_REQUIRE_ALL") == "1":
        pytest.fail(f"ABRLAB_REQUIRE_ALL is set, and {reason}")
    pytest.skip(reason)


def need_program(name):
    return shutil.which(name) or lacking(f"{name} is not installed")


def need_browser():
    try:
        return find_browser()
    except AbrlabError as error:
        lacking(str(error))


def need_script(fetch):
    """The path of a player from npm. No test falls back on a CDN."""
    try:
        return asyncio.run(fetch())
    except AbrlabError as error:
        lacking(f"the player cannot be had: {error}")
