"""What the live page is tested on: three instances, nginx before them, Alertmanager, and a broker that may be killed."""

import json
import os
import socket
import subprocess
import tempfile
import threading
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

SAST = os.environ["SAST_TEST_BINARY"]
PATIENCE_SECONDS = 120
PREFIX = "/ops/sast"
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  log_format picked "$upstream_addr $uri"; access_log access.log picked;
  upstream instances { %(servers)s }
  server {
    listen 127.0.0.1:%(port)d;
    location %(prefix)s/ {
      if (-f %(folder)s/broken) { return 404; }
      proxy_pass http://instances/;
      proxy_set_header Host $http_host;
    }
  }
}
"""

Record = dict[str, Any]


def sast(*arguments: str, given: str = "") -> str:
    return subprocess.run([SAST, *arguments], input=given, text=True, capture_output=True, check=True).stdout


def as_lines(records: Iterable[Record]) -> str:
    return "".join(json.dumps(record) + "\n" for record in records)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(what: str, is_so: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            if is_so():
                return
        except OSError:
            pass
        time.sleep(0.2)
    raise AssertionError(f"it never came to be that {what}")


class Stack(ExitStack):
    """All that it starts is ended when it is closed."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.name = f"browser-{uuid.uuid4().hex[:10]}"
        self.brokers = os.environ["SAST_TEST_BROKERS"]
        self.ports = [free_port() for _ in range(3)]
        self.proxy_port = free_port()
        self.url = f"http://127.0.0.1:{self.proxy_port}{PREFIX}/"
        self.settings = f'http.public_url = "{self.url}"\n'
        self.instances: dict[int, subprocess.Popen[bytes]] = {}
        self.notifications: list[Record] = []

    def spawn(self, *command: str) -> subprocess.Popen[bytes]:
        with (self.folder / "log").open("ab") as log:
            process = self.enter_context(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log))
        self.callback(process.kill)
        return process

    def start_broker(self) -> subprocess.Popen[bytes]:
        port, node = free_port(), Path("integration/broker/node").resolve()
        broker = self.spawn(str(node), str(self.folder / "kafka"), str(port), str(free_port()))
        self.brokers = f"127.0.0.1:{port}"
        wait_until("Kafka listens", lambda: self.enter_context(socket.create_connection(("127.0.0.1", port))))
        return broker

    def start_alertmanager(self) -> None:
        """With `deploy/alertmanager.yml`, but for a shorter wait and a webhook."""
        heard = self.notifications

        class Webhook(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response_only(200)
                self.end_headers()

        webhook, port = self.enter_context(HTTPServer(("127.0.0.1", 0), Webhook)), free_port()
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        self.callback(webhook.shutdown)
        config = Path("deploy/alertmanager.yml").read_text().replace("10s", "1s")
        config += f"    webhook_configs: [{{url: 'http://127.0.0.1:{webhook.server_port}/'}}]\n"
        (self.folder / "alertmanager.yml").write_text(config)
        flags = ["--config.file=alertmanager.yml", "--storage.path=.", "--cluster.listen-address="]
        self.spawn("prometheus-alertmanager", *flags, f"--web.listen-address=127.0.0.1:{port}")
        self.settings += f'alertmanager.url = "http://127.0.0.1:{port}"\n'

    def start(self, settings: str = "") -> None:
        """Returns once all three instances are at work."""
        sast("generate", "--events", "0", "--brokers", self.brokers, "--topic", self.name, "--partitions", "3")
        topics = f'input.topic = "{self.name}"\noutput.topic = "{self.name}-out"\n'
        kafka = f'kafka = {{ brokers = "{self.brokers}", group = "{self.name}", workers = 1 }}\n'
        (self.folder / "sast.toml").write_text(kafka + topics + self.settings + settings)
        servers = " ".join(f"server 127.0.0.1:{port} max_fails=0;" for port in self.ports)
        values = {"servers": servers, "port": self.proxy_port, "prefix": PREFIX, "folder": self.folder}
        (self.folder / "nginx.conf").write_text(NGINX % values)
        self.spawn("/usr/sbin/nginx", "-p", str(self.folder), "-e", "stderr", "-c", "nginx.conf")
        for port in self.ports:
            self.start_instance(port)
        self.await_settled()

    def start_instance(self, port: int) -> None:
        self.instances[port] = self.spawn(SAST, "run", "--config", "sast.toml", "--set", f"http.listen=127.0.0.1:{port}")

    def await_settled(self) -> None:
        living = [port for port, process in self.instances.items() if process.poll() is None]

        def is_settled(status: Record) -> bool:
            busy = [one for one in status["instances"] if one["partitions"] > 0]
            return (len(busy), status["state"], status["missing"], status["unheld"]) == (len(living), "ready", [], [])

        wait_until("all are at work", lambda: all(is_settled(self.json("status?scope=deployment", p)) for p in living))

    def json(self, route: str, port: int | None = None) -> Any:
        """Of one instance, or else through the proxy."""
        base = f"http://127.0.0.1:{port}/" if port else self.url
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{base}api/{route}") as answer:
            return json.load(answer)

    def produce(self, records: Iterable[Record]) -> None:
        """Events are placed by their key. Anything else goes to one partition, and so stays in order."""
        lines = "".join(f"{json.dumps(record.get('key', ''))}\t{json.dumps(record)}\n" for record in records)
        command = ["kcat", "-P", "-b", self.brokers, "-t", self.name, "-K", "\t", "-X", "enable.idempotence=true"]
        subprocess.run(command, input=lines, text=True, check=True)

    def decisions(self) -> list[Record]:
        command = ["kcat", "-C", "-e", "-q", "-b", self.brokers, "-t", f"{self.name}-out"]
        return [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]

    def picked(self) -> set[str]:
        """The instances that the proxy has passed requests to."""
        return {line.split()[0] for line in (self.folder / "access.log").read_text().splitlines()}
