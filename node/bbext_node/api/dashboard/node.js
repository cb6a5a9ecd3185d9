// Requests to the node that served this page.

const TOKEN = "bbext-token";
const TIMEOUT_MS = 15_000;

export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

async function ask(path, query = {}, signal = AbortSignal.timeout(TIMEOUT_MS)) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const reply = await fetch(`${path}?${new URLSearchParams(given)}`, {
    headers: hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    cache: "no-store",
    signal,
  });
  if (!reply.ok) throw new Refusal((await reply.json()).error);
  return reply;
}

export const getJson = async (path, query) => (await ask(path, query)).json();

/** It has no time limit, since a document may be of any size. */
export const getBlob = async (path, query) => (await ask(path, query, null)).blob();

/** Up to `limit` bytes of a reply. The rest is never fetched. */
export async function getStart(path, query, limit) {
  const reader = (await ask(path, query)).body.getReader();
  const start = new Uint8Array(limit);
  let size = 0;
  while (size < limit) {
    const { value } = await reader.read();
    if (!value) return start.subarray(0, size);
    start.set(value.subarray(0, limit - size), size);
    size += value.length;
  }
  await reader.cancel();
  return start;
}

/** The metrics that have no labels, by name without the prefix. */
export async function getMetrics() {
  const text = await (await ask("metrics")).text();
  const samples = [...text.matchAll(/^bbext_(\w+) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, name, value]) => [name, Number(value)]));
}
