// Chooses the explorer's page by the URL's fragment, and draws it.

import { block, blocks } from "./blocks.js";
import { Refusal, getJson } from "./node.js";
import { key, keys } from "./records.js";
import { signer, transaction, transactions } from "./transactions.js";
import { validators } from "./validators.js";
import { byId, element, visible } from "./view.js";

/** A key may look like a height, an id or a signer, so each reading is tried in turn. */
async function search({ prefix: query }) {
  const isHash = /^[0-9a-f]{64}$/i.test(query);
  const readings = [
    /^[0-9]{1,15}$/.test(query) && (() => block({ view: "block", height: query })),
    isHash && (() => transaction({ view: "transaction", id: query })),
    () => key({ view: "key", key: query }),
    isHash && (async () => (await getJson(`v1/signers/${query}`)).known && signer({ view: "signer", signer: query })),
  ];
  for (const reading of readings.filter(Boolean)) {
    try {
      const parts = await reading();
      if (parts) return parts;
    } catch (error) {
      if (error.code !== "not-found") throw error;
    }
  }
  return keys({ view: "keys", prefix: query });
}

const views = { transactions, transaction, signer, blocks, block, keys, key, validators, search };
const LIVE = ["transactions", "blocks", "validators"];

let shown = null;

/** Draws the place in the URL if it has changed. A live page follows the chain, unless a link is in use. */
export async function showExplorer({ height }) {
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const name = Object.hasOwn(views, place.view) ? place.view : "transactions";
  const wanted = { hash: location.hash, height: LIVE.includes(name) && !place.before ? height : null };
  const aiming = document.querySelector("#explorer a:hover, #explorer a:focus-visible");
  if (shown?.hash === wanted.hash && (shown.height === wanted.height || aiming)) return;
  const moved = shown && shown.hash !== wanted.hash;
  shown = wanted;
  let parts;
  let again = false;
  try {
    parts = await views[name](place);
  } catch (error) {
    again = !(error instanceof Refusal) || ["busy", "unauthorized"].includes(error.code);
    parts = [element("p", "bad", visible(error.message))];
  }
  if (shown !== wanted) return;
  if (again) shown = null;
  byId("explorer").replaceChildren(...parts);
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#view=${name}`;
  if (moved) document.querySelector("nav").scrollIntoView({ block: "nearest" });
}
