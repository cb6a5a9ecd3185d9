"""The dashboard in headless Chromium."""

import io
import json
import os
import re
import shutil
from hashlib import sha256

import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import motions
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.transaction import Kind
from bbext_client import Client, Receipt
from bbext_client.home import read_key, write_key
from tests.client.fronts import Front, Reply
from tests.harness import PATIENCE, Author
from tests.node.api.rig import DOCS, TOKEN, admit_keys, first_node

pytestmark = pytest.mark.browser

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
KEY = '<script>document.title = "run"</script>'
VALUE = '<img src=x onerror="document.title = 1">&amp;'


@pytest.fixture(scope="module")
def sync_api():
    from playwright import sync_api

    sync_api.expect.set_options(timeout=PATIENCE * 1000)
    return sync_api


@pytest.fixture
def expect(sync_api):
    return sync_api.expect


@pytest.fixture(scope="module")
def browser(sync_api):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need chromium on PATH"
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    """A tab that must see no script error, no breach of the policy and no other origin."""
    with browser.new_context(ignore_https_errors=True) as context:
        page, errors, logged, origins = context.new_page(), [], [], set()
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: logged.append(message.text))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
        assert errors == []
        assert [line for line in logged if not line.startswith("Failed to load resource")] == []
        assert len(origins) == 1


def find(page, text):
    page.get_by_role("searchbox").fill(text)
    page.get_by_role("button", name="Find").click()


def test_it_follows_a_chain_and_its_peers(page, expect, tmp_path):
    with first_node(tmp_path, 4) as api:
        page.goto(api.url)
        expect(page.locator("#state")).to_have_text("no quorum")
        expect(page.locator("#explorer")).to_contain_text("No transactions yet")
        expect(page.locator("#warnings")).to_contain_text("reaches 1 of the 4 validators")

        api.cluster.start([1, 2])
        expect(page.locator("#warnings")).not_to_contain_text("validators")
        written = api.put("k", bytes(1_000_000))
        expect(page.locator("#throughput")).to_have_text(re.compile(r"0\.[1-9] tx/s|1 tx/s"))
        expect(page.locator("#state")).to_have_text("live")
        expect(page.locator("#height")).to_have_text("1")
        expect(page.locator("#explorer")).to_contain_text(f"{written['id'][:8]}…put k")
        expect(page.locator("#latency")).to_have_text(re.compile(r"[\d.]+ m?s"))
        expect(page.locator("#bars")).to_have_text(re.compile(r"Sent[\d.]+ MBBound2 MB"))
        expect(page.locator("#ratio")).to_have_text(re.compile(r"1\.[01]\d \xd7"))
        expect(page.locator("#ratio-note")).to_have_text("the lower bound, for 3 of 4 nodes")
        expect(page.locator("#peers td:nth-child(2)")).to_have_text(["● up", "● up", "○ down"])

        api.cluster.kill([0])
        expect(page.locator("#state")).to_have_text("unreachable")
        api.cluster.start([0])
        expect(page.locator("#state")).to_have_text("live")


def test_it_shows_a_peers_faults(page, expect, api):
    status = api.get("/v1/status").json()
    peer = {"node": 1, "connected": True, "height": 0, "bytes_sent": 0, "bytes_received": 0}
    status["peers"] = [{**peer, "faults": {"bad-vote": 3}}]
    page.route("**/v1/status?", lambda route: route.fulfill(json=status))
    page.goto(api.url)
    expect(page.locator("#peers .bad")).to_have_text("bad-vote \xd7 3")


def test_markup_in_keys_and_values_shows_as_text(page, expect, api):
    writes = [(KEY, VALUE.encode()), ("nul\0\u202e", b"\xff\x00"), ("long", b"x" * 70_000)]
    written = api.submit(api.author.sign(encode_writes(writes))).json()
    page.goto(api.url)
    explorer = page.locator("#explorer")
    expect(explorer.locator("td.fill").first).to_have_text(f"put {KEY} and 2 more")
    explorer.get_by_role("link", name=str(written["height"]), exact=True).click()
    expect(explorer.locator("h3").first).to_contain_text("Block")
    explorer.get_by_role("link", name=written["id"][:8]).click()
    cells = [KEY, VALUE, r"nul\u0000\u202e", "hex ff00", "long", re.compile("^x+ … 70 kB in all")]
    expect(explorer.locator("td.wrap")).to_have_text(cells)
    explorer.get_by_role("link", name=KEY).click()
    expect(explorer.locator("h3")).to_have_text([f"Key {KEY}", "History"])
    expect(explorer.locator("pre")).to_have_text(VALUE)
    find(page, "<scr")
    expect(explorer.locator("td")).to_have_text([KEY])
    page.goto(f"{api.url}/#view=key&key=<b>absent</b>")
    expect(explorer).to_have_text("there is no key '<b>absent</b>'")
    assert page.title() != "run"


def saved(page, label):
    with page.expect_download() as download:
        page.get_by_role("button", name=label).first.click()
    return download.value.suggested_filename, download.value.path().read_bytes()


@pytest.mark.parametrize("size", [1, 300_000], ids=["value", "document"])
def test_a_download_is_exact_and_inert_and_its_receipt_proves_it(page, expect, protected, size):
    content = KEY.encode() * size
    with Client(protected.cluster.home, node=protected.url, timeout=PATIENCE) as client:
        client.put_file("site/page.html", io.BytesIO(content))
    page.add_init_script(f"sessionStorage.setItem('bbext-token', '{TOKEN}')")
    page.goto(f"{protected.url}/#view=key&key=site/page.html")
    assert saved(page, "Download value") == ("page.html.bin", content)
    receipt = Receipt.parse(saved(page, "Download receipt")[1])
    assert receipt.verify_file(client.genesis, io.BytesIO(content)).key == "site/page.html"
    assert (page.title() != "run", len(page.context.pages)) == (True, 1)


def test_a_signers_page_shows_her_rights_and_what_she_did(page, expect, api, tmp_path):
    write_key(tmp_path / "ann.key", key := SigningKey(os.urandom(32)))
    home, explorer = api.cluster.home, page.locator("#explorer")
    with Client(home) as admin, Client(home, key=tmp_path / "ann.key") as ann:
        grant = admin.grant(key.public.hex(), prefixes=["ann/<b>"])
        ann.put_file("ann/<b>1", io.BytesIO(b"secret"), hash_only=True)
        version = ann.put("ann/<b>2", "v").id
        ann.delete("ann/<b>2", if_version=version)
    page.goto(f"{api.url}/#view=transaction&id={grant.id}")
    explorer.get_by_role("link", name=key.public.hex()).click()
    done = ["delete ann/<b>2", "put ann/<b>2", "notarise ann/<b>1"]
    expect(explorer.locator("td.fill")).to_have_text(done)
    expect(explorer.locator("dd").last).to_have_text("may write keys that start with ann/<b>")
    explorer.locator("td a").first.click()
    expect(explorer.locator("h3")).to_have_text(["Transaction", "Only if", "Writes: 1"])
    expect(explorer).to_contain_text(version[:8])
    find(page, "ann/<b>1")
    expect(explorer).to_contain_text(f"A hash alone. SHA-256 {sha256(b'secret').hexdigest()}")


def test_it_shows_validators_proposals_and_changes(page, expect, tmp_path):
    with first_node(tmp_path / "chain", 4, accumulator="merkle") as api:
        api.cluster.start([1, 2])

        def move(node, motion):
            voter = Author(api.cluster.home, read_key(api.cluster.folder(node) / "validator.key"))
            return api.submit(voter.sign(motions.encode(motion), Kind.VALIDATORS)).json()["id"]

        leaver, explorer = api.cluster.genesis.validators[3].key[:8], page.locator("#explorer")
        page.goto(f"{api.url}/#view=validators")
        expect(explorer).to_contain_text("4 validators since block 1.")
        proposal = move(0, motions.Propose(0, remove=(3,)))
        expect(explorer).to_contain_text(f"remove {leaver}…approved by node 0; needs 2 more")
        for node in (1, 2):
            move(node, motions.Approve(bytes.fromhex(proposal)))
        expect(explorer).to_contain_text("3 validators since")
        expect(explorer.locator("tr").last).to_contain_text(f"remove {leaver}")
        expect(page.locator("#about")).to_contain_text("node 0 of 3")
        find(page, proposal)
        expect(explorer.locator("dl").last).to_contain_text(
            "propose a changeCardsnoneRemovesnode 3"
        )


def test_a_page_of_a_listed_origin_writes_with_the_javascript_example(browser, tmp_path):
    def site(request):
        is_script = request.path.endswith(".mjs")
        body = (DOCS.parent / "examples/javascript/bbext.mjs").read_bytes() if is_script else b""
        return Reply(200, body, [("Content-Type", "text/javascript" if is_script else "text/html")])

    write = """async ([url, genesis, keyFile]) => {
        const bbext = await import("/bbext.mjs");
        const [chain, key] = [await bbext.chainId(genesis), await bbext.loadKey(keyFile)];
        const { raw } = await bbext.signTransaction(key, chain, await bbext.encodePut("k", "v"));
        const [path, options] = ["/v1/transactions?wait=30", { method: "POST", body: raw }];
        const { receipt } = await bbext.request(url, key, chain, path, options);
        return bbext.verifyReceipt(genesis, receipt).then(() => receipt.code);
    }"""
    with Front("", site) as listed, Front("", site) as other, first_node(tmp_path) as api:
        admit_keys(api, f'origins = ["{listed.url}"]')
        files = [json.loads((tmp_path / f).read_text()) for f in ("genesis.json", "client.key")]
        with browser.new_context() as context:
            (page := context.new_page()).goto(other.url)
            with pytest.raises(Exception, match="Failed to fetch"):
                page.evaluate(write, [api.url, *files])
            page.goto(listed.url)
            assert page.evaluate(write, [api.url, *files]) == "ok"


def test_the_policy_stops_markup_even_if_a_script_tried(browser, sync_api, api):
    with browser.new_context() as context:
        page = context.new_page()
        assert "default-src 'none'" in page.goto(api.url).headers["content-security-policy"]
        with pytest.raises(sync_api.Error, match="TrustedHTML"):
            page.evaluate("document.body.innerHTML = '<b>'")


def test_search_takes_a_height_an_id_or_a_key(page, expect, api):
    written = api.put("999999", b"a key of digits")
    page.goto(api.url)
    for query, title in [
        ("1", "Block 1"),
        (written["id"], "Transaction"),
        ("999999", "Key 999999"),
        (api.author.key.public.hex(), "Signer"),
    ]:
        find(page, query)
        expect(page.locator("#explorer h3").first).to_have_text(title)


def test_a_protected_node_asks_for_its_token(page, expect, tmp_path):
    with first_node(tmp_path, protected=True) as api:
        page.goto(api.url)
        field = page.get_by_label("This node needs its API token")
        field.fill("not the token")
        field.press("Enter")
        expect(page.get_by_text("The node refused that token.")).to_be_visible()
        expect(page.locator("main")).to_be_hidden()
        field.fill(TOKEN)
        field.press("Enter")
        expect(page.locator("#state")).to_have_text("live")
        page.reload()
        expect(page.locator("#height")).to_have_text("0")
        assert TOKEN not in page.url


def test_it_fits_a_phone_in_light_and_dark(page, expect, api):
    written = api.put("w" * 512, b"w" * 1000)
    page.set_viewport_size({"width": 360, "height": 740})
    signer = api.author.key.public.hex()
    views = [f"transaction&id={written['id']}", f"signer&signer={signer}", f"key&key={'w' * 512}"]
    for place in ("", *(f"#view={view}" for view in (*views, "keys", "blocks", "validators"))):
        page.goto("about:blank")
        page.goto(f"{api.url}/{place}")
        expect(page.locator("#explorer table").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    expect(page.locator("body")).to_have_css("background-color", "rgb(243, 245, 248)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 19, 26)")
