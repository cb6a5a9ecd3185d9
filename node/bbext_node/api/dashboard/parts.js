// What the explorer's pages are made of.

import { getBlob } from "./node.js";
import { count, element, link, moment, size, terms, visible } from "./view.js";

export const ROWS_PER_PAGE = 50;
export const LATEST_ROWS = 10;

const INERT_FILE = /\.(txt|md|csv|tsv|json|jsonl|pdf|png|jpe?g|gif|zip|gz|tar|docx|xlsx|odt|ods|bin)$/i;
const KEPT_MS = 60_000;

export const code = (text) => element("code", "", visible(text));
export const note = (text) => element("p", "note", text);
export const heading = (...parts) => element("h3", "", ...parts);
export const facts = (pairs) => element("dl", "", ...terms(pairs));
export const actions = (...buttons) => element("p", "actions", ...buttons);
export const result = (name) => element("span", name === "ok" ? "good" : "bad", name);
export const short = (hash) => code(`${hash.slice(0, 8)}…`);
export const utc = (time) => `${moment(time)} UTC`;
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

export const blockLink = (height) => link({ view: "block", height }, count(height));
export const keyLink = (key) => link({ view: "key", key }, code(key));
export const transactionLink = (id) => link({ view: "transaction", id }, short(id));
export const signerLink = (signer, label = short(signer)) => link({ view: "signer", signer }, label);

export function nextPage(place, name, next, label) {
  return next === null ? "" : element("p", "more", link({ ...place, [name]: next }, label));
}

export const fromHex = (text) => Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16));

/** The `start` of a value of `total` bytes: as text if it is UTF-8, else in hex. */
export function contents(start, total) {
  const cut = start.length < total;
  let shown;
  try {
    shown = visible(new TextDecoder("utf-8", { fatal: true }).decode(start, { stream: cut }));
  } catch {
    shown = `hex ${Array.from(start, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
  }
  return element("pre", "", shown, cut ? element("span", "note", ` … ${size(total)} in all`) : "");
}

/** A key is a user's text, so a name that a browser or a shell would run gets `.bin` added. */
export function fileName(key) {
  const name = key.split("/").at(-1).replace(/[^\p{L}\p{N}._-]/gu, "_").slice(-80) || "value";
  return INERT_FILE.test(name) ? name : `${name}.bin`;
}

/** A link could not carry the token. The bytes get a type that no browser shows as a page. */
export function download(label, name, path, query) {
  const button = element("button", "quiet", label);
  const problem = element("span", "bad");
  button.addEventListener("click", async () => {
    button.disabled = true;
    problem.textContent = "";
    try {
      const blob = new Blob([await getBlob(path, query)], { type: "application/octet-stream" });
      const href = URL.createObjectURL(blob);
      Object.assign(element("a"), { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
    } catch (error) {
      problem.textContent = ` ${visible(error.message)}`;
    }
    button.disabled = false;
  });
  return element("span", "", button, problem);
}

/** With a `key`, the receipt also proves what the transaction wrote there. */
export function receiptDownload(label, id, key) {
  const name = `${key === undefined ? id.slice(0, 16) : fileName(key)}.receipt.json`;
  return download(label, name, `v1/transactions/${id}/receipt`, { key });
}
