"""Origins on loopback: a small server that misbehaves to order, and nginx."""

import asyncio
import re
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from small_cells import wait_for

from abrlab.media.origin.content import open_origin


def open_blocking(*arguments, **options):
    """An origin's content whose segments can be read like those on disk. Each read runs an event loop."""
    content = open_origin(*arguments, **options)

    async def fetch(*segment):
        try:
            return await content.fetch(*segment)
        finally:
            await content.close()

    content._read = lambda *segment: asyncio.run(fetch(*segment))
    return content


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        origin, self.name = self.server, unquote(urlsplit(self.path).path)[1:]
        origin.asked.append((self.name, self.headers))
        origin.queries[self.name] = urlsplit(self.path).query
        faults = origin.faults.get(self.name)
        with suppress(OSError):
            (faults.pop(0) if faults else send_file)(self)

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    @property
    def file(self):
        return self.server.folder / self.name


def send_file(request):
    origin = request.server
    if origin.authorization and request.headers["Authorization"] != origin.authorization:
        return request.reply(401)
    if not request.file.is_file():
        return request.reply(404)
    body, changed = request.file.read_bytes(), request.file.stat().st_mtime
    tags = {"ETag": f'"{changed}"', "Last_Modified": request.date_time_string(changed)}
    if request.headers["If-None-Match"] == tags["ETag"]:
        return request.reply(304, **tags)
    status = 200
    if origin.takes_ranges and (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers["Range"] or "")):
        first, last = int(wanted[1]), min(int(wanted[2]), len(body) - 1)
        status, tags["Content_Range"] = 206, f"bytes {first}-{last}/{len(body)}"
        body = body[first : last + 1]
    origin.sent_bytes += len(body)
    return request.reply(status, body, **tags)


def answer(status, body=b"", **headers):
    return lambda request: request.reply(status, body, **headers)


def held_until(event):
    return lambda request: event.wait(60) and send_file(request)


class Origin(ThreadingHTTPServer):
    """`faults` has, by file, what answers its next requests."""

    def __init__(self, folder, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.folder, self.site = folder, f"127.0.0.1:{self.server_port}"
        self.url = f"http{'s' if tls else ''}://{self.site}/"
        self.asked, self.queries, self.faults, self.sent_bytes = [], {}, {}, 0
        self.takes_ranges, self.authorization = True, None
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def times_asked(self, name):
        return sum(asked == name for asked, _ in self.asked)

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


@contextmanager
def nginx(program, folder):
    """Its URL. It serves `folder`, and keeps its own files there."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    temporary = " ".join(
        f"{use}_temp_path tmp;" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {} "
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{address[1]}; root .; }} }}"
    )

    def is_up():
        with socket.socket() as probe:
            return not probe.connect_ex(address)

    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_for(is_up)
            yield f"http://127.0.0.1:{address[1]}/"
        finally:
            process.kill()
