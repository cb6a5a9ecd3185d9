// The figures at the top, and the peers. Rates come from the differences between polls.

import { byId, count, duration, element, moment, rounded, size, table, terms } from "./view.js";

const CHART_POINTS = 60;
const WINDOW_POINTS = 5;

let samples = [];

export function showOverview(status, metrics) {
  const restarted = metrics.committed_blocks_total < samples.at(-1)?.committed_blocks_total;
  samples = restarted ? [] : samples.slice(-CHART_POINTS);
  samples.push({ ...metrics, seconds: performance.now() / 1000 });
  showWarnings(status);
  showChain(status);
  showRates();
  showBandwidth(status, metrics.committed_bytes_total);
  showPeers(status);
}

function showWarnings({ warnings }) {
  const list = byId("warnings").querySelector("ul");
  byId("warnings").hidden = !warnings.length;
  // A screen reader announces each change, so the same texts are left alone.
  if (list.textContent !== warnings.join("")) list.replaceChildren(...warnings.map((text) => element("li", "", text)));
}

function showChain(status) {
  document.title = status.node === null ? status.name : `${status.name}, node ${status.node}`;
  byId("name").textContent = status.name;
  byId("about").textContent = [
    status.node === null ? "not a validator" : `node ${status.node} of ${status.nodes}`,
    `${status.engine} engine`,
    `${status.mode} mode`,
    `${status.accumulator} accumulator`,
    `${status.app} application`,
  ].join(" · ");
  byId("height").textContent = count(status.height);
  byId("height-note").textContent = status.height ? `${moment(status.time)} UTC` : "no blocks yet";
  byId("totals").replaceChildren(
    ...terms({ Transactions: count(status.transactions), Waiting: count(status.mempool.transactions) }),
  );
}

/** At each poll, how much `top` grew for each unit of `bottom` over the few polls before. */
function ratios(top, bottom) {
  return samples.slice(1).map((now, i) => {
    const then = samples[Math.max(i + 1 - WINDOW_POINTS, 0)];
    return (now[top] - then[top]) / (now[bottom] - then[bottom]) || 0;
  });
}

function showRates() {
  const rates = ratios("committed_transactions_total", "seconds");
  byId("throughput").textContent = `${rounded(rates.at(-1) ?? 0)} tx/s`;
  byId("throughput-note").textContent = `${size(ratios("committed_bytes_total", "seconds").at(-1) ?? 0)}/s committed`;
  chart(byId("throughput-chart"), rates);

  const latencies = ratios("commit_latency_seconds_sum", "commit_latency_seconds_count");
  const recent = latencies.at(-1);
  const overall = samples.at(-1).commit_latency_seconds_sum / samples.at(-1).commit_latency_seconds_count;
  byId("latency").textContent = overall ? duration(recent || overall) : "–";
  byId("latency-note").textContent = overall
    ? `mean ${recent ? "of recent requests here" : "since the node started"}`
    : "no client has written here yet";
  chart(byId("latency-chart"), latencies);
}

function chart(svg, values) {
  const top = Math.max(...values) || 1;
  const heights = values.length > 1 ? values : [0, 0];
  const points = heights.map((value, i) => `${i / (heights.length - 1)},${1 - value / top}`).join(" ");
  const shape = (name, corners) => {
    const line = document.createElementNS(svg.namespaceURI, "polyline");
    line.setAttribute("class", name);
    line.setAttribute("points", corners);
    return line;
  };
  svg.setAttribute("viewBox", "0 0 1 1");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.replaceChildren(shape("area", `0,1 ${points} 1,1`), shape("line", points));
}

function showBandwidth({ bandwidth: { ratio, nodes }, nodes: all }, committed) {
  const bound = ratio === null ? 0 : committed * (nodes - 1);
  const sent = bound * ratio;
  const bar = (label, className, bytes) => {
    const filled = element("div", className);
    filled.style.width = `${(100 * bytes) / Math.max(sent, bound, 1)}%`;
    return [element("div", "row", element("span", "note", label), size(bytes)), filled];
  };
  byId("ratio").textContent = ratio === null ? "–" : `${ratio < 10 ? ratio.toFixed(2) : rounded(ratio)} ×`;
  const whose = nodes < all ? `${nodes} of ${all} nodes` : "all nodes";
  byId("ratio-note").textContent = ratio === null ? "no traffic to compare yet" : `the lower bound, for ${whose}`;
  byId("bars").replaceChildren(...bar("Sent", "bar", sent), ...bar("Bound", "bar bound", bound));
}

function showPeers({ peers }) {
  const faultsOf = (peer) => Object.entries(peer.faults).map(([name, times]) => `${name} × ${count(times)}`);
  const rows = peers.map((peer) => [
    String(peer.node),
    peer.connected ? element("span", "good", "● up") : element("span", "bad", "○ down"),
    peer.connected ? count(peer.height) : "–",
    size(peer.bytes_sent),
    size(peer.bytes_received),
    faultsOf(peer).length ? element("span", "bad", faultsOf(peer).join(", ")) : element("span", "note", "none"),
  ]);
  const columns = { Node: "", Link: "", Height: "number", Sent: "number", Received: "number wide-only", Faults: "wrap indent" };
  byId("peers").replaceChildren(peers.length ? table(columns, rows) : element("p", "note", "This chain has one node."));
}
