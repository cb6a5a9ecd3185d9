"""The manual against the node: its commands run, and its tables are whole."""

import json
import os
import re
import subprocess
from pathlib import Path

from bbext_node.api.replies import STATUS_OF_CODE
from bbext_node.home.config import ApiConfig, Limits, PeersConfig
from tests.harness import BBEXT, PATIENCE
from tests.node.api.rig import DOCS, documented_curl

API, MANUAL = (DOCS / "api.md").read_text(), (DOCS / "config.md").read_text()


def test_the_curl_examples_work(api, tmp_path):
    path = f"{Path(BBEXT).parent}:{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": {**os.environ, "PATH": path, "no_proxy": "*"}}
    options["env"]["BBEXT_HOME"] = str(api.cluster.home)
    written = subprocess.check_output(documented_curl("tx.bin", api), timeout=PATIENCE, **options)
    assert written.endswith(b"hello")
    assert json.loads(written.splitlines()[-1].removesuffix(b"hello"))["code"] == "ok"

    follow = documented_curl("stream", api)
    with subprocess.Popen(follow, stdout=subprocess.PIPE, **options) as curl:
        event = next((line for line in curl.stdout if line.startswith(b"data: ")), b"")
        curl.terminate()
    assert json.loads(event.removeprefix(b"data: "))["height"] == 1


def test_every_route_and_error_code_is_in_the_manual(api):
    paths = api.get("/v1/openapi.json").json()["paths"]
    routes = {(method.upper(), path) for path in paths for method in paths[path]}
    assert set(re.findall(r"^\| `(GET|POST) (\S+)`", API, re.MULTILINE)) == routes
    errors = re.findall(r"^\| (\d{3}) \| `(\S+)`", API, re.MULTILINE)
    assert {code: int(status) for status, code in errors} == STATUS_OF_CODE


def test_every_metric_and_setting_is_in_the_manual(api):
    served = re.findall(r"^# TYPE (bbext_\w+)", api.get("/metrics").text, re.MULTILINE)
    assert set(re.findall(r"\bbbext_\w+", MANUAL)) == set(served)
    tables = {"peers": PeersConfig, "api": ApiConfig, "limits": Limits}
    fields = {f"{name}.{f}" for name, table in tables.items() for f in table.__struct_fields__}
    assert set(re.findall(r"^\| `(\w+\.\w+)` \|[^|]*\|[^|]*\|$", MANUAL, re.MULTILINE)) == fields
