"""openapi.json against the routes, the error codes and real replies."""

import json
import re
from importlib.resources import files

import pytest
from jsonschema import Draft202012Validator

from bbext_node.api import pages
from bbext_node.api.app import OPEN_PATHS, ROUTES
from bbext_node.api.replies import STATUS_OF_CODE
from tests.node.api.rig import first_node

TEXT = (files("bbext_node.api") / "openapi.json").read_text()
SPEC = json.loads(TEXT)
OPERATIONS = {
    (method.upper(), path): operation
    for path, methods in SPEC["paths"].items()
    for method, operation in methods.items()
}
# Clients must allow for new fields, so the file does. Today's replies have only what it lists.
CLOSED = json.loads(re.sub(r'"properties":', r'"additionalProperties": false, \g<0>', TEXT))


def resolve(item):
    if "$ref" not in item:
        return item
    _, _, kind, name = item["$ref"].split("/")
    return CLOSED["components"][kind][name]


def check(reply, path, status):
    assert reply.status_code == status, reply.text
    operation = CLOSED["paths"][path][reply.request.method.lower()]
    described = resolve(operation["responses"][str(status)])
    content = described["content"][reply.headers["Content-Type"].partition(";")[0]]
    assert all(
        n in reply.headers for n, h in described.get("headers", {}).items() if "required" in h
    )
    if "schema" in content:
        schema = {**content["schema"], "components": CLOSED["components"]}
        Draft202012Validator(schema).validate(reply.json())
    if status >= 400:
        assert reply.json()["error"]["code"] in described["x-codes"]


@pytest.fixture(scope="module")
def examples(api):
    written = api.put("described", b"value")
    return {
        "id": written["id"],
        "height": written["height"],
        "key": "described",
        "path": "described",
        "signer": api.author.key.public.hex(),
    }


def ask(api, method, path, values):
    parameters = map(resolve, OPERATIONS[method, path].get("parameters", ()))
    names = [p["name"] for p in parameters if p["in"] == "query" and p["name"] in values]
    query = {name: values[name] for name in names}
    return api.http.request(method, path.format(**values), params=query)


def test_it_is_served(api):
    assert api.get("/v1/openapi.json").json() == SPEC


def test_it_lists_exactly_the_routes():
    dashboard = {route.path for route in pages.ROUTES} - {"/v1/openapi.json"}
    routes = [route for route in ROUTES if route.path not in dashboard]
    assert set(OPERATIONS) == {
        (m, route.path) for route in routes for m in route.methods - {"HEAD"}
    }
    without_token = {path for (_, path), op in OPERATIONS.items() if op.get("security") == []}
    assert without_token == OPEN_PATHS - dashboard


def test_it_lists_exactly_the_error_codes():
    responses = SPEC["components"]["responses"].values()
    groups = [response["x-codes"] for response in responses if "x-codes" in response]
    assert sorted(code for codes in groups for code in codes) == sorted(STATUS_OF_CODE)
    assert all(len({STATUS_OF_CODE[code] for code in codes}) == 1 for codes in groups)


def test_every_code_that_the_source_raises_is_listed():
    sources = [*files("bbext_node").rglob("*.py"), *files("bbext_chain.ledger").glob("*.py")]
    pattern = r'(?:Rejected|error_reply)\(\s*"([a-z-]+)"'
    raised = {code for path in sources for code in re.findall(pattern, path.read_text())}
    # These are about a peer's batch, or are results in a block, and are never a reply's error.
    assert raised - {"stale", "no-proposal", "bad-contribution"} == set(STATUS_OF_CODE)


@pytest.mark.parametrize(
    "path", [path for method, path in OPERATIONS if method == "GET" and "stream" not in path]
)
def test_a_real_reply_is_as_described(api, examples, path):
    check(ask(api, "GET", path, examples), path, 200)
    if "404" in OPERATIONS["GET", path]["responses"]:
        absent = {"id": "0" * 64, "height": 2**62, "key": "absent", "path": "absent"}
        check(ask(api, "GET", path, absent), path, 404)


@pytest.mark.parametrize(("method", "path"), OPERATIONS)
def test_each_described_number_is_checked_by_name(api, examples, method, path):
    for parameter in map(resolve, OPERATIONS[method, path].get("parameters", ())):
        name, schema = parameter["name"], parameter["schema"]
        if schema["type"] != "string":
            too_high = [schema["maximum"] + 1] if "maximum" in schema else []
            for value in ("x", "nan", schema["minimum"] - 1, *too_high):
                reply = ask(api, method, path, {**examples, name: value})
                check(reply, path, 400)
                assert f"`{name}`" in reply.json()["error"]["message"]


def test_replies_to_writes_are_as_described(api):
    check(api.submit(api.author.put("k", b"v")), "/v1/transactions", 200)
    check(api.submit_batch([api.author.put("k", b"v")]), "/v1/batches", 200)
    check(api.submit(api.author.put("k", b"v"), "6e1"), "/v1/transactions", 200)
    for body in (b"", b"junk"):
        check(api.http.post("/v1/batches", content=body), "/v1/batches", 400)
    reply = api.http.delete("/v1/transactions")
    assert (reply.status_code, reply.headers["Allow"]) == (405, "GET, HEAD, POST")


def test_replies_of_a_node_without_a_quorum_are_as_described(tmp_path):
    with first_node(tmp_path, 4) as api:
        tx = api.author.put("k", b"v")
        check(api.submit(tx, 0), "/v1/transactions", 202)
        check(api.submit_batch([tx], 0.01), "/v1/batches", 202)
        check(api.get(f"/v1/transactions/{tx.id.hex()}"), "/v1/transactions/{id}", 202)
        for path in ("/v1/status", "/v1/blocks"):
            check(api.get(path), path, 200)
