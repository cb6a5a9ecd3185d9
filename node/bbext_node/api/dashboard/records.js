// The pages of records: a list of keys, and one key with its history.

import { Refusal, getJson, getStart } from "./node.js";
import {
  ROWS_PER_PAGE, actions, code, contents, download, fileName, heading, keyLink, nextPage, note, receiptDownload,
  signerLink, transactionLink,
} from "./parts.js";
import { described } from "./transactions.js";
import { element, moment, size, table } from "./view.js";

const SHOWN_BYTES = 4096;

export async function keys(place) {
  const page = await getJson("v1/keys", { prefix: place.prefix, after: place.after, limit: ROWS_PER_PAGE });
  const title = place.prefix ? heading("Keys that start with ", code(place.prefix)) : "";
  if (!page.keys.length) return [title, note("There are no such keys.")];
  const rows = page.keys.map((name) => [keyLink(name)]);
  return [title, table({ Key: "wrap" }, rows), nextPage(place, "after", page.next, "More keys")];
}

export async function key(place) {
  const { key } = place;
  const [newest] = (await getJson("v1/history", { key, limit: 1 })).versions;
  if (!newest) throw new Refusal({ code: "not-found", message: `there is no key '${key}'` });
  const page = await getJson("v1/history", { key, before: place.before, limit: ROWS_PER_PAGE });
  const save = (label, { form, serial }) =>
    form === "value" || form === "document" ? download(label, fileName(key), "v1/value", { key, serial }) : "";
  const rows = page.versions.map((version) => [
    transactionLink(version.id),
    moment(version.time),
    signerLink(version.signer),
    { deleted: "deleted", hash: "hash" }[version.form] ?? size(version.size),
    save("Save", version),
  ]);
  return [
    heading("Key ", code(key)),
    newest.form === "value"
      ? contents(await getStart("v1/value", { key, serial: newest.serial }, SHOWN_BYTES), newest.size)
      : element("p", "", described(newest)),
    actions(save("Download value", newest), receiptDownload("Download receipt", newest.id, key)),
    heading("History"),
    table({ Transaction: "", "Time (UTC)": "wrap", Signer: "wide-only", Size: "number", "": "number" }, rows),
    nextPage(place, "before", page.next, "Older versions"),
  ];
}
