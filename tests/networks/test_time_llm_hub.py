"""What a user is told about a hub, here a mock one on loopback."""

import hashlib
import json
import os
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from skdelta.networks.time_llm.tiny_backbones import tiny_backbone

# The hub's client reads its address at import, hence a process of its own.
SCRIPT = """
import json, sys, time, urllib.request
from huggingface_hub import constants
from skdelta.networks.time_llm.loading import load_backbone

time.sleep = lambda _, sleep=time.sleep: sleep(0.01)  # between retries

def outcome(name, n_layers=1):
    print(f"<{name} {n_layers}>", file=sys.stderr, flush=True)
    try:
        return load_backbone(name, n_layers, "float32").family
    except OSError as error:
        return str(error)

found = {name: outcome(f"mock/{name}") for name in ("sound", "mistyped", "gated", "broken")}
urllib.request.urlopen(constants.ENDPOINT + "/close")
sys.stdin.readline()
found |= {"cached": outcome("mock/sound", 2), "offline": outcome("mock/other")}
print(json.dumps(found))
"""


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        folder, name = Path(tiny_backbone("gpt2")), self.path.split("?")[0].rpartition("/")[2]
        status, headers, body = 200, {"X-Repo-Commit": "a" * 40}, b"[]"
        if name == "close":
            self.server.may_close.set()
        elif "broken" in self.path:
            return
        elif "gated" in self.path:
            status, headers = 403, {"X-Error-Code": "GatedRepo"}
        elif "sound" not in self.path:
            status, headers = 404, {"X-Error-Code": "RepoNotFound"}
        elif "/api/" in self.path:
            about = {"id": "mock/sound", "sha": "a" * 40, "siblings": []}
            body = body if "/tree/" in self.path else json.dumps(about).encode()
        elif (folder / name).is_file():
            time.sleep(6 * (not self.server.has_answered))  # a slow reply is no failure
            self.server.has_answered, body = True, (folder / name).read_bytes()
            headers["ETag"] = hashlib.sha1(body).hexdigest()
        else:
            status, headers["X-Error-Code"] = 404, "EntryNotFound"
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.mark.slow
def test_each_failure_is_named_and_a_download_shows(tmp_path):
    tiny_backbone("gpt2")
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.may_close, server.has_answered = threading.Event(), False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        environment = {k: x for k, x in os.environ.items() if not k.startswith("HF_")} | {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path),
            "NO_PROXY": "127.0.0.1",
            "TQDM_POSITION": "-1",  # draws bars though stderr is no terminal
        }
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        user = subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, text=True, **pipes)
        while user.poll() is None and not server.may_close.wait(0.1):
            pass
        server.shutdown()
    output, shown = user.communicate("closed\n")
    assert user.returncode == 0, shown
    results = json.loads(output)
    assert results["sound"] == results["cached"] == "gpt2"
    causes = {
        "mistyped": "not a valid model",
        "gated": "gated repo",
        "broken": "Server disconnected",
    }
    for name, cause in causes.items():
        assert cause in results[name]
        assert "no connection" not in results[name]
    assert "no connection" in results["offline"]
    assert "model.safetensors: 100%" in shown.partition("<mock/mistyped")[0]
    assert shown.partition("<mock/sound 2>")[2].split() == ["<mock/other", "1>"]
