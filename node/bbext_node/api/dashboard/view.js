// Elements and figures. Whatever comes from the chain enters the page as a text node, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function link(place, ...children) {
  return Object.assign(element("a", "", ...children), { href: `#${new URLSearchParams(place)}` });
}

/** `columns` maps each heading to the class of its cells. */
export function table(columns, rows) {
  const classes = Object.values(columns);
  const row = (tag, cells) => element("tr", "", ...cells.map((cell, i) => element(tag, classes[i], cell)));
  const head = element("thead", "", row("th", Object.keys(columns)));
  const body = element("tbody", "", ...rows.map((cells) => row("td", cells)));
  return element("div", "scroll", element("table", "", head, body));
}

export function terms(facts) {
  return Object.entries(facts).flatMap(([term, value]) => [element("dt", "", term), element("dd", "", value)]);
}

/** Spells out control characters, which could hide or reorder what a reader sees. */
export function visible(text) {
  const hidden = /[^\P{Cc}\n\t]|\p{Bidi_Control}/gu;
  return text.replace(hidden, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export const count = (n) => n.toLocaleString("en");
export const rounded = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${rounded(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export const duration = (seconds) => (seconds < 1 ? `${rounded(seconds * 1000)} ms` : `${rounded(seconds)} s`);

export function moment(microseconds) {
  return new Date(microseconds / 1000).toISOString().slice(0, 19).replace("T", " ");
}
