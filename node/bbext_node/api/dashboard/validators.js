// The page of the validators: who they are, what is proposed, and what has changed.

import { getJson } from "./node.js";
import { blockLink, code, heading, note, plural, signerLink, transactionLink } from "./parts.js";
import { count, element, table } from "./view.js";

const SHOWN_CHANGES = 20;

const line = (...parts) => element("div", "", ...parts);
const lines = (list) => element("div", "", ...list);

function difference(before, after) {
  const find = (members, key) => members.find((member) => member.key === key);
  const at = ({ address }) => (address ? [" at ", code(address)] : []);
  const isMoved = (now, then) => then && now.api && (now.address !== then.address || now.api !== then.api);
  return [
    ...before.filter(({ key }) => !find(after, key)).map(({ key }) => line("remove ", signerLink(key))),
    ...after.filter(({ key }) => !find(before, key)).map((member) => line("add ", signerLink(member.key), ...at(member))),
    ...after.filter((now) => isMoved(now, find(before, now.key))).map((member) => line("move ", signerLink(member.key), ...at(member))),
  ];
}

const summary = (before, after) => (difference(before, after).length ? difference(before, after) : [line("renew the shared keys")]);
const spaced = (keys) => (keys.length ? keys.flatMap((key) => [" ", signerLink(key)]) : [" nobody"]);

function proposed({ validators: now, quorum, proposals, preparation }) {
  const rows = proposals.map(({ id, members, admins, approvals }) => [
    transactionLink(id),
    lines([...(members ? summary(now, members) : []), admins ? line("admins:", ...spaced(admins)) : ""]),
    `approved by node ${approvals.join(", ")}; needs ${count(quorum - approvals.length)} more`,
  ]);
  if (preparation) {
    const { id, members, acknowledged } = preparation;
    rows.unshift([transactionLink(id), lines(summary(now, members)), `making keys; ${acknowledged.length} of ${members.length} have answered`]);
  }
  return rows.length ? table({ Proposal: "", Change: "wrap", State: "wrap" }, rows) : note("None is open.");
}

async function history({ number }) {
  if (!number) return note("The validators are still those of genesis.");
  const after = Math.max(number - SHOWN_CHANGES - 1, 0);
  const terms = (await getJson("v1/validators/changes", { after })).changes.map((each) => ({ ...each, ...each.change }));
  if (!after) terms.unshift({ members: (await getJson("v1/genesis")).validators });
  const rows = terms.slice(1).map((term, i) => [
    count(term.number), blockLink(term.start - 1), lines(summary(terms[i].members, term.members)), count(term.members.length),
  ]);
  return table({ "No.": "", "After block": "", Change: "wrap", Validators: "number wide-only" }, rows.reverse());
}

export async function validators() {
  const council = await getJson("v1/validators");
  const rows = council.validators.map(({ key, address, api }, index) => [
    String(index), signerLink(key), code(address), api ? code(api) : element("span", "note", "as in client.toml"),
  ]);
  return [
    note(`${plural(rows.length, "validator")} since block ${count(council.start)}. A block needs ${council.quorum} of them.`),
    table({ Node: "", Key: "", "For peers": "wrap", "For clients": "wrap wide-only" }, rows),
    heading("Admins"),
    line(...spaced(council.admins)),
    heading("Proposals"),
    proposed(council),
    heading("Changes"),
    await history(council),
  ];
}
