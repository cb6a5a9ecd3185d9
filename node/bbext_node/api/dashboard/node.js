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

async function ask(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const reply = await fetch(`${path}?${new URLSearchParams(given)}`, {
    headers: hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {},
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!reply.ok) throw new Refusal((await reply.json()).error);
  return reply;
}

export const getJson = async (path, query) => (await ask(path, query)).json();
export const getBytes = async (path, query) => new Uint8Array(await (await ask(path, query)).arrayBuffer());

/** The metrics that have no labels, by name without the prefix. */
export async function getMetrics() {
  const text = await (await ask("metrics")).text();
  const samples = [...text.matchAll(/^bbext_(\w+) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, name, value]) => [name, Number(value)]));
}
