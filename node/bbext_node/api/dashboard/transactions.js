// The pages of transactions: the latest, a signer's, and a single one.

import { getJson } from "./node.js";
import {
  LATEST_ROWS, ROWS_PER_PAGE, actions, blockLink, code, contents, download, facts, fromHex, heading, keyLink,
  nextPage, note, plural, receiptDownload, result, signerLink, transactionLink, utc,
} from "./parts.js";
import { count, element, moment, size, table } from "./view.js";

const SEARCHES_PER_PAGE = 10;
const VERBS = { value: "put", deleted: "delete", document: "put", hash: "notarise", chunk: "upload to" };
const KINDS = { application: "payload", upgrade: "upgrade the rules" };
const STEPS = {
  propose: "propose a change",
  approve: "approve a change",
  deal: "deal shares of the coin",
  multiply: "renew the accumulator",
  acknowledge: "acknowledge shares",
  complain: "prove a false share",
};

function gist({ kind, first, writes, step, code: outcome }) {
  const parts = first ? [`${VERBS[first.form]} `, keyLink(first.key)] : [STEPS[step] ?? KINDS[kind] ?? kind];
  if (writes > 1) parts.push(element("span", "note", ` and ${count(writes - 1)} more`));
  if (outcome !== "ok") parts.push(" ", result(outcome));
  return element("span", "clip", ...parts);
}

function listing(found) {
  const rows = found.map((tx) => [
    transactionLink(tx.id), gist(tx), signerLink(tx.signer), size(tx.size), blockLink(tx.height), moment(tx.time),
  ]);
  const columns = { Id: "", Does: "fill", Signer: "wide-only", Size: "number", Block: "number wide-only", "Time (UTC)": "wide-only" };
  return table(columns, rows);
}

export async function transactions({ before }) {
  const page = await getJson("v1/transactions", { before, limit: before ? ROWS_PER_PAGE : LATEST_ROWS });
  if (!page.transactions.length) return [note("No transactions yet. Try: bbext put greeting hello")];
  return [listing(page.transactions), nextPage({}, "before", page.next, "Older transactions")];
}

function rights({ read, write, prefixes, admin, validator }) {
  const limit = prefixes.flatMap((prefix, i) => [i ? " or " : " keys that start with ", code(prefix)]);
  const roles = [admin ? "; is an admin" : "", validator ? "; is a validator" : ""];
  return element("span", "", ...(write ? ["may write", ...limit] : [read ? "may read" : "none"]), ...roles);
}

export async function signer(place) {
  const held = await getJson(`v1/signers/${encodeURIComponent(place.signer)}`);
  let page = { transactions: [], next: place.before };
  for (let searches = 0; searches < SEARCHES_PER_PAGE && !page.transactions.length && page.next !== null; searches++) {
    page = await getJson("v1/transactions", { signer: place.signer, before: page.next, limit: ROWS_PER_PAGE });
  }
  return [
    heading("Signer"),
    facts({ Key: code(place.signer), Access: rights(held) }),
    heading("Transactions"),
    page.transactions.length ? listing(page.transactions) : note(page.next ? "None among the recent ones." : "None."),
    nextPage(place, "before", page.next, "Older transactions"),
  ];
}

export function described({ form, size: bytes, sha256 }) {
  if (form === "deleted") return element("span", "warn", "deleted");
  const what = form === "hash" ? "A hash alone" : `A document of ${size(bytes)}`;
  return element("span", "", `${what}. SHA-256 `, code(sha256));
}

function writesOf(tx, done, place) {
  const rows = done.writes.map((write) => [
    keyLink(write.key),
    write.form === "value" ? contents(fromHex(write.start), write.size) : described(write),
    tx.code === "ok" ? receiptDownload("Receipt", tx.id, write.key) : "",
  ]);
  const conditions = done.conditions.map(({ key, version }) => [keyLink(key), version ? transactionLink(version) : "absent"]);
  return [
    ...(conditions.length ? [heading("Only if"), table({ Key: "wrap key", Version: "" }, conditions)] : []),
    heading(`${tx.code === "ok" ? "Writes" : "Writes that did not happen"}: ${count(done.count)}`),
    table({ Key: "wrap key", Value: "wrap", "": "number" }, rows),
    nextPage(place, "start", done.next, "More writes"),
  ];
}

function motionOf({ step, proposal, add, remove, admins }) {
  const list = (items) => (items.length ? element("div", "", ...items.map((item) => element("div", "", ...item))) : "none");
  const fullKey = (key) => signerLink(key, code(key));
  const about = proposal
    ? { Proposal: transactionLink(proposal) }
    : {
        Cards: list(add.map(({ key, address }) => [fullKey(key), " at ", code(address)])),
        Removes: list(remove.map((index) => [`node ${index}`])),
        Admins: admins ? list(admins.map((key) => [fullKey(key)])) : "unchanged",
      };
  return [heading("Change of validators"), facts({ Step: STEPS[step], ...about })];
}

function effects(tx, done, place) {
  if (done.motion) return motionOf(done.motion);
  if (done.writes) return writesOf(tx, done, place);
  if (done.chunk) return [heading("Upload"), element("p", "", `${size(done.chunk.size)} of a document for `, keyLink(done.chunk.key))];
  if (!done.access) return [heading("Payload"), contents(fromHex(done.payload.start), done.payload.size)];
  const { key } = done.access;
  return [heading(tx.kind === "grant" ? "Grant" : "Revocation"), facts({ Key: signerLink(key, code(key)), Access: rights(done.access) })];
}

export async function transaction(place) {
  const path = `v1/transactions/${encodeURIComponent(place.id)}`;
  const tx = await getJson(path);
  if (tx.status === "pending") return [heading("Transaction"), facts({ Id: code(tx.id), Result: "pending" })];
  const done = await getJson(`${path}/contents`, { start: place.start, limit: ROWS_PER_PAGE });
  return [
    heading("Transaction"),
    facts({
      Id: code(tx.id),
      Result: result(tx.code),
      Time: utc(tx.receipt.time),
      Block: blockLink(tx.height),
      Signer: signerLink(tx.signer, code(tx.signer)),
      Size: plural(tx.size, "byte"),
    }),
    actions(receiptDownload("Download receipt", tx.id), download("Download signed bytes", `${tx.id.slice(0, 16)}.bin`, `${path}/raw`)),
    ...effects(tx, done, place),
  ];
}
