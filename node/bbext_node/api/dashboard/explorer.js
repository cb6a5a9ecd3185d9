// The browser of blocks, transactions and keys. The place is in the URL's fragment.

import { Refusal, getBytes, getJson } from "./node.js";
import { byId, count, element, link, moment, size, table, terms, visible } from "./view.js";

const BLOCKS_PER_PAGE = 8;
const ROWS_PER_PAGE = 50;
const SHOWN_BYTES = 4096;
const PAYLOAD_START = 85;
const SIGNATURE_BYTES = 64;

const code = (text) => element("code", "", visible(text));
const note = (text) => element("p", "note", text);
const heading = (...parts) => element("h3", "", ...parts);
const facts = (pairs) => element("dl", "", ...terms(pairs));
const result = (name) => element("span", name === "ok" ? "good" : "bad", name);
const blockLink = (height) => link({ view: "block", height }, count(height));
const keyLink = (key) => link({ view: "key", key }, code(key));
const transactionLink = (id) => link({ view: "transaction", id }, code(`${id.slice(0, 16)}…`));

function nextPage(place, name, next, label) {
  return next === null ? "" : element("p", "more", link({ ...place, [name]: next }, label));
}

const views = {
  async blocks({ before }) {
    const page = await getJson("v1/blocks", { before, limit: BLOCKS_PER_PAGE });
    if (!page.blocks.length) return [note("No blocks yet. Try: bbext put greeting hello")];
    const rows = page.blocks.map((block) => [
      blockLink(block.height),
      count(block.transaction_count),
      size(block.size),
      moment(block.time),
      code(`${block.hash.slice(0, 16)}…`),
      block.signers.length > 10 ? `${block.signers.length} nodes` : block.signers.join(", "),
    ]);
    const columns = { Block: "", Txs: "number", Size: "number", "Time (UTC)": "indent", Hash: "wide-only", "Signed by": "wide-only" };
    return [table(columns, rows), nextPage({}, "before", page.next, "Older blocks")];
  },

  async block(place) {
    const path = `v1/blocks/${encodeURIComponent(place.height)}`;
    const block = await getJson(path);
    const page = await getJson(`${path}/transactions`, { start: place.start, limit: ROWS_PER_PAGE });
    const rows = page.transactions.map((tx) => [transactionLink(tx.id), size(tx.size), result(tx.code)]);
    const previous = code(block.previous);
    return [
      heading(`Block ${count(block.height)}`),
      facts({
        Hash: code(block.hash),
        Previous: block.height > 1 ? link({ view: "block", height: block.height - 1 }, previous) : previous,
        Time: `${moment(block.time)} UTC`,
        Size: size(block.size),
        "Signed by": block.signers.join(", "),
      }),
      heading(`Transactions: ${count(block.transaction_count)}`),
      table({ Id: "", Size: "number", Result: "wrap indent" }, rows),
      nextPage(place, "start", page.next, "More transactions"),
    ];
  },

  async transaction({ id }, app) {
    const path = `v1/transactions/${encodeURIComponent(id)}`;
    const tx = await getJson(path);
    if (tx.status === "pending") return [heading("Transaction"), facts({ Id: code(tx.id), Result: "pending" })];
    const payload = (await getBytes(`${path}/raw`)).subarray(PAYLOAD_START, -SIGNATURE_BYTES);
    const about = { Id: code(tx.id), Result: result(tx.code), Block: blockLink(tx.height), Size: size(tx.size) };
    const top = [heading("Transaction"), facts({ ...about, Signer: code(tx.signer) })];
    if (tx.kind !== "application") return [...top, heading(`Key to ${tx.kind}`), code(hex(payload))];
    if (app !== "kv" || tx.code !== "ok") return [...top, heading("Payload"), contents(payload)];
    const { total, writes } = firstWrites(payload);
    const rows = writes.map(([key, value]) => [keyLink(key), contents(value)]);
    const rest = total > rows.length ? note(`and ${count(total - rows.length)} more`) : "";
    return [...top, heading(`Writes: ${count(total)}`), table({ Key: "wrap key", Value: "wrap" }, rows), rest];
  },

  async keys(place) {
    const page = await getJson("v1/keys", { prefix: place.prefix, after: place.after, limit: ROWS_PER_PAGE });
    const title = place.prefix ? heading("Keys that start with ", code(place.prefix)) : "";
    if (!page.keys.length) return [title, note("There are no such keys.")];
    const rows = page.keys.map((key) => [keyLink(key)]);
    return [title, table({ Key: "wrap" }, rows), nextPage(place, "after", page.next, "More keys")];
  },

  async key(place) {
    const value = await getBytes("v1/value", { key: place.key });
    const page = await getJson("v1/history", { key: place.key, before: place.before, limit: ROWS_PER_PAGE });
    const rows = page.versions.map((v) => [blockLink(v.height), transactionLink(v.id), size(v.size)]);
    return [
      heading("Key ", code(place.key)),
      contents(value),
      heading("History"),
      table({ Block: "", Transaction: "", Size: "number" }, rows),
      nextPage(place, "before", page.next, "Older versions"),
    ];
  },

  /** A key may look like a height or an id, so each reading is tried in turn. */
  async search(place, app) {
    const { prefix: query } = place;
    const readings = [
      /^[0-9]{1,15}$/.test(query) && (() => views.block({ view: "block", height: query })),
      /^[0-9a-f]{64}$/i.test(query) && (() => views.transaction({ id: query }, app)),
      () => views.key({ view: "key", key: query }),
    ];
    for (const reading of readings.filter(Boolean)) {
      try {
        return await reading();
      } catch (error) {
        if (error.code !== "not-found") throw error;
      }
    }
    return views.keys({ view: "keys", prefix: query });
  },
};

const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** The start of a value: as text if it is UTF-8, else in hex. */
function contents(bytes) {
  const start = bytes.subarray(0, SHOWN_BYTES);
  const cut = start.length < bytes.length;
  let shown;
  try {
    shown = visible(new TextDecoder("utf-8", { fatal: true }).decode(start, { stream: cut }));
  } catch {
    shown = `hex ${hex(start)}`;
  }
  return element("pre", "", shown, cut ? element("span", "note", ` … ${size(bytes.length)} in all`) : "");
}

/** Reads the record store's payload, which a node has checked: MessagePack `[[key, value], ...]`. */
function firstWrites(payload) {
  const lengthBytes = { 0xc4: 1, 0xc5: 2, 0xc6: 4, 0xd9: 1, 0xda: 2, 0xdb: 4, 0xdc: 2, 0xdd: 4 };
  let at = 0;
  const take = (n) => payload.subarray(at, (at += n));
  const length = () => {
    const [tag] = take(1);
    if (tag in lengthBytes) return take(lengthBytes[tag]).reduce((sum, byte) => sum * 256 + byte, 0);
    return tag & (tag < 0xa0 ? 0x0f : 0x1f);
  };
  const total = length();
  const writes = Array.from({ length: Math.min(total, ROWS_PER_PAGE) }, () => {
    length();
    return [new TextDecoder("utf-8", { ignoreBOM: true }).decode(take(length())), take(length())];
  });
  return { total, writes };
}

let shown = null;

/** Draws the place in the URL if it has changed. The newest blocks follow the chain, unless one is pointed at. */
export async function showExplorer({ app, height }) {
  const wanted = location.hash || `newest ${height}`;
  const aiming = !location.hash && shown?.startsWith("newest") && document.querySelector("#explorer a:hover");
  if (shown === wanted || aiming) return;
  shown = wanted;
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const name = Object.hasOwn(views, place.view) ? place.view : "blocks";
  let parts;
  let again = false;
  try {
    parts = await views[name](place, app);
  } catch (error) {
    again = !(error instanceof Refusal) || ["busy", "unauthorized"].includes(error.code);
    parts = [element("p", "bad", visible(error.message))];
  }
  if (shown !== wanted) return;
  if (again) shown = null;
  byId("explorer").replaceChildren(...parts);
  const [blocks, keys] = document.querySelectorAll("nav a");
  blocks.ariaCurrent = name === "blocks";
  keys.ariaCurrent = name === "keys";
}
