"""Nodes that answer as the first release does. `tests/release` has the real ones."""

import pytest

from bbext_client import Client, Refused, Unavailable
from tests.client.fronts import altering, refusal
from tests.harness import PATIENCE

NO_ROUTE = refusal("not-found", 404, "there is no such route; see /v1/openapi.json")


def first_release(request):
    if request.path.startswith(("/v1/records", "/v1/validators", "/v1/signers")):
        return NO_ROUTE
    if request.command == "POST":
        return refusal("bad-payload", message="the payload is not a list of writes")
    return altering("/status", lambda status: status.pop("known_rules"))(request)


@pytest.mark.parametrize("call", [Client.access, lambda c: c.put("new", "", if_version="1" * 64)])
def test_what_an_old_node_lacks_asks_for_its_upgrade(home_with, call):
    with Client(home_with(first_release), timeout=PATIENCE) as client:
        with pytest.raises(Refused, match=r"too old.*upgrade") as raised:
            call(client)
        assert raised.value.code == "needs-upgrade"


def test_a_newer_node_answers_in_an_old_ones_place(home_with, key):
    with Client(home_with(first_release, first_release, 2, 3), timeout=PATIENCE) as client:
        assert client.access()["write"]
        assert client.put(key, "", if_absent=True).code == "ok"


def test_exports_and_validators_need_no_new_route(home_with, client, key, monkeypatch):
    monkeypatch.setattr("bbext_client.lookups._OLD_PAGE_KEYS", 2)
    height = client.put_many({key + end: "old" for end in ("", "a", "b", "c")}).height
    client.put_many({key + end: "new" for end in ("a", "aa")})
    with Client(home_with(first_release), timeout=PATIENCE) as old:
        for at in (height, None):
            assert list(old.export(key, at)) == list(client.export(key, at))
        assert len(old.validators()["validators"]) == 4


def test_a_wrong_url_is_not_taken_for_an_old_node(home_with):
    with Client(home_with(lambda _: NO_ROUTE), timeout=PATIENCE) as client:
        for call in (client.validators, lambda: client.put("k", "v"), lambda: client.get("k")):
            with pytest.raises(Unavailable, match="check its URL"):
                call()
