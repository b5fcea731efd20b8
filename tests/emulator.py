"""Cloud Storage on loopback: Google's real client against gcp-storage-emulator."""

import http.client
import http.server
import json
import socket
import subprocess
import sys
import threading
import time
import uuid
from urllib.parse import urlsplit

import pytest


def _request(url, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)
    try:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.getheaders(), response.read()
    finally:
        connection.close()


@pytest.fixture(scope="session")
def emulator(tmp_path_factory):
    """The emulator's URL."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    start = ["-m", "gcp_storage_emulator", "start", "--host=127.0.0.1", f"--port={port}", "--in-memory", "-q"]
    with subprocess.Popen([sys.executable, *start], cwd=tmp_path_factory.mktemp("emulator")) as process:
        try:
            for _ in range(1200):
                try:
                    _request(url, "GET", "/")
                    break
                except ConnectionError:
                    assert process.poll() is None, "the emulator did not start"
                    time.sleep(0.05)
            yield url
        finally:
            process.kill()


@pytest.fixture
def bucket(emulator, monkeypatch):
    """An empty bucket, such as `gs://test-1a2b`. This process and its children use the emulator."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    body = json.dumps({"name": name})
    assert _request(emulator, "POST", "/storage/v1/b", body, {"Content-Type": "application/json"})[0] == 200
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", emulator)
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return f"gs://{name}"


class _Relay(http.server.BaseHTTPRequestHandler):
    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if status := self.server.fail(self.command, self.path):
            content = json.dumps({"error": {"code": status, "message": "injected"}}).encode()
            headers = [("Content-Type", "application/json"), ("Content-Length", str(len(content)))]
        else:
            status, headers, content = _request(
                self.server.target, self.command, self.path, body, self.headers
            )
            self.server.bytes_sent += len(content)
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = relay

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy(bucket, emulator, monkeypatch):
    """Stands before the emulator. Its `fail(method, path)` gives a status to requests that must fail."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Relay) as server:
        server.target, server.bytes_sent, server.fail = emulator, 0, lambda method, path: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{server.server_port}")
        yield server
        server.shutdown()
