// The pages of blocks: the latest, and a single one.

import { getJson } from "./node.js";
import { LATEST_ROWS, ROWS_PER_PAGE, blockLink, code, facts, heading, nextPage, note, result, short, transactionLink, utc } from "./parts.js";
import { count, link, moment, size, table } from "./view.js";

export async function blocks({ before }) {
  const page = await getJson("v1/blocks", { before, limit: before ? ROWS_PER_PAGE : LATEST_ROWS });
  if (!page.blocks.length) return [note("No blocks yet.")];
  const rows = page.blocks.map((each) => [
    blockLink(each.height),
    count(each.transaction_count),
    size(each.size),
    moment(each.time),
    short(each.hash),
    each.signers.length > 10 ? `${each.signers.length} nodes` : each.signers.join(", "),
  ]);
  const columns = { Block: "", Txs: "number", Size: "number", "Time (UTC)": "indent", Hash: "wide-only", "Signed by": "wide-only" };
  return [table(columns, rows), nextPage({ view: "blocks" }, "before", page.next, "Older blocks")];
}

export async function block(place) {
  const path = `v1/blocks/${encodeURIComponent(place.height)}`;
  const found = await getJson(path);
  const page = await getJson(`${path}/transactions`, { start: place.start, limit: ROWS_PER_PAGE });
  const rows = page.transactions.map((tx) => [transactionLink(tx.id), size(tx.size), result(tx.code)]);
  const previous = code(found.previous);
  return [
    heading(`Block ${count(found.height)}`),
    facts({
      Hash: code(found.hash),
      Previous: found.height > 1 ? link({ view: "block", height: found.height - 1 }, previous) : previous,
      Time: utc(found.time),
      Size: size(found.size),
      "Signed by": found.signers.join(", "),
    }),
    heading(`Transactions: ${count(found.transaction_count)}`),
    table({ Id: "", Size: "number", Result: "wrap indent" }, rows),
    nextPage(place, "start", page.next, "More transactions"),
  ];
}
