// Polls the node once a second while the page is in view, and asks for a token if it needs one.

import { showExplorer } from "./explorer.js";
import { getJson, getMetrics, hasToken, setToken } from "./node.js";
import { showOverview } from "./overview.js";
import { byId } from "./view.js";

const POLL_MS = 1000;

const main = document.querySelector("main");
let status = null;

function showState(text, tone) {
  const state = byId("state");
  if (state.textContent !== text) Object.assign(state, { textContent: text, className: `pill ${tone}` });
}

function showHealth({ node, peers, nodes, voting, warnings }) {
  const quorum = nodes - Math.floor((nodes - 1) / 3);
  if (node === null) showState("following", "warn");
  else if (peers.filter((peer) => peer.connected).length + 1 < quorum) showState("no quorum", "bad");
  else if (!voting) showState("not voting yet", "warn");
  else if (warnings.length) showState("needs attention", "warn");
  else showState("live", "good");
}

async function refresh() {
  status = await getJson("v1/status");
  showOverview(status, await getMetrics());
  showHealth(status);
  main.hidden = false;
  main.classList.remove("stale");
  await showExplorer(status);
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    if (error.code === "unauthorized") return askForToken();
    showState(error.code ?? "unreachable", "bad");
    main.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

function askForToken() {
  showState("locked", "warn");
  main.hidden = true;
  byId("login").hidden = false;
  byId("refused").hidden = !hasToken();
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("login").reset();
  byId("login").hidden = true;
  poll();
});

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = new URLSearchParams({ view: "search", prefix: byId("query").value });
});

addEventListener("hashchange", () => status && showExplorer(status));
poll();
