// Draws the ring. Places are fractions of a turn, clockwise from the top.

import { empty, html, problem, quiet, show, svg } from "./dom.js";
import { fillText, heldText, onRing, share } from "./members.js";
import { plural } from "./words.js";

const radius = 150;
// With more peers than roomy, names stand like spokes. With more than crowded, not all are named.
const roomy = 10;
const crowded = 120;
const zoneColours = 6;

const point = (at, r) => [r * Math.sin(2 * Math.PI * at), -r * Math.cos(2 * Math.PI * at)].map((n) => +n.toFixed(2));
const arc = (from, to, r) => `M${point(from, r)}A${r},${r} 0 0 1 ${point((from + to) / 2, r)}A${r},${r} 0 0 1 ${point(to, r)}`;
const phone = matchMedia("(max-width: 520px)");
const fill = (p) => (p.status !== "up" || p.capacity_bytes === null ? 0 : Math.min(1, p.used_bytes / Math.max(p.capacity_bytes, 1)));

// clip keeps the end, in which the names of one site's machines tend to differ.
function clip(text, most) {
  const letters = [...text];
  return letters.length > most ? [...letters.slice(0, most - 3), "…", ...letters.slice(-2)].join("") : text;
}

// leader winds from a peer's place to its label. A straight line would cut through the ring.
function leader(from, to, reach) {
  const steps = Array.from({ length: 13 }, (_, i) => point(from + (to - from) * (1 - Math.cos(Math.PI * i / 12)) / 2, radius + 7 + (reach - 7) * i / 12));
  return `M${point(from, radius - 5)}L${steps.join(" ")}`;
}

// separate moves ordered places apart until each has the gap to its neighbours, for IDs fall in clumps.
function separate(places, gap) {
  const at = [...places];
  for (let round = 0, moved = at.length > 1; moved && round < 3000; round++) {
    moved = false;
    at.forEach((_, i) => {
      const next = (i + 1) % at.length;
      const lack = gap - (at[next] - at[i] + (next === 0 ? 1 : 0));
      if (lack > gap / 500) [at[i], at[next], moved] = [at[i] - lack / 2, at[next] + lack / 2, true];
    });
  }
  return at;
}

// gauge is a peer's disc, filled like a pie.
function gauge(p, at, r, size) {
  return svg("g", { transform: `translate(${point(at, r)})` },
    svg("circle", { class: "disc", r: size }),
    fill(p) > 0 && svg("path", { class: "fill", d: arc(0, fill(p), size / 2), "stroke-width": size }),
    p.status === "down" && svg("path", { class: "cross", d: "M-1,-1L1,1M-1,1L1,-1", transform: `scale(${size * 0.4})` }));
}

function roomyLabel(p, at, spread) {
  const held = heldText(p, spread);
  const lines = [p.status === "up" ? fillText(p) : "down", held && `${held} ${held === "1" ? "chunk" : "chunks"}`].filter(Boolean);
  const [across, down] = point(at, 1);
  const [discX, discY] = point(at, radius + 27);
  const side = Math.abs(across) < 0.12 ? 0 : Math.sign(across);
  const [x, anchor] = [discX + 15 * side, ["end", "middle", "start"][side + 1]];
  const top = discY + 5 - 7.5 * lines.length + down * (side ? 16 : 22 + 7.5 * lines.length);
  return [
    gauge(p, at, radius + 27, 9),
    svg("text", { class: "label", x, y: top, "text-anchor": anchor }, clip(p.name, phone.matches ? 7 : 10)),
    lines.map((line, i) => svg("text", { class: i ? "detail held" : "detail", x, y: top + 15 * (i + 1), "text-anchor": anchor }, line)),
  ];
}

function spokeLabel(p, at) {
  const left = point(at, 1000)[0] < 0;
  const transform = `translate(${point(at, radius + 53)}) rotate(${(360 * at + (left ? 90 : -90)).toFixed(2)})`;
  return [gauge(p, at, radius + 44, 4.2), svg("text", { class: "label", transform, dy: "0.35em", "text-anchor": left ? "end" : "start" }, clip(p.name, 11))];
}

function drawPeers(peers, zones, self, spread) {
  const few = peers.length <= roomy;
  const urgency = (p) => 4 * (p.peer_id === self) + 2 * (p.status === "down") + Boolean(spread?.holders[p.peer_id]);
  const chosen = new Set(peers.toSorted((a, b) => urgency(b) - urgency(a) || a.id.localeCompare(b.id)).slice(0, crowded));
  const named = peers.filter((p) => chosen.has(p));
  const places = separate(named.map((p) => p.at), Math.min(few ? 0.085 : 0.014, 1 / named.length));
  return peers.map((p) => {
    const at = places[named.indexOf(p)];
    const gap = Math.min(few ? 0.004 : 0.001, p.arc / 3);
    const held = heldText(p, spread);
    const classes = ["peer", p.status, p.zone && `zone${zones.indexOf(p.zone) % zoneColours}`, held && "holder", p.peer_id === self && "self"];
    const facts = [p.name, p.peer_id === self && "this peer", p.status, p.zone && `zone ${p.zone}`, `${share(p.arc)} of the ring`,
      p.status === "up" && `holds ${fillText(p)}`, held && `chunks of this backup: ${held}`];
    return svg("g", { class: classes.filter(Boolean).join(" "), "data-name": p.name },
      svg("title", {}, facts.filter(Boolean).join("\n")),
      svg("path", { class: "arc", d: arc(p.at - p.arc + gap, p.at, radius) }),
      at !== undefined && [
        svg("path", { class: "leader", d: leader(p.at, at, few ? 18 : 40) }),
        few ? roomyLabel(p, at, spread) : spokeLabel(p, at),
      ]);
  });
}

const drawChunks = (spread) => (spread?.sectors ?? []).map((health, i, all) => {
  const at = (i + 0.5) / all.length;
  return health && svg("path", { class: `chunk ${health}`, d: `M${point(at, radius - 14)}L${point(at, radius - (health === "healthy" ? 24 : 32))}` });
});

const key = (kind, text) => html("li", {}, html("span", { class: `key ${kind}` }), text);

export function showRing(o, backup, { answer: spread, error }) {
  const peers = onRing(o.members ?? []);
  if (peers.length === 0) return show("ring", empty("No peer of the ring has answered yet."));
  const zones = [...new Set(peers.map((p) => p.zone).filter(Boolean))].sort();
  const up = peers.filter((p) => p.status === "up").length;
  const few = peers.length <= roomy;
  const healths = ["healthy", "degraded", "lost"].filter((health) => spread?.sectors.includes(health));
  show("ring",
    svg("svg", { viewBox: few ? "-305 -250 610 500" : "-285 -285 570 570", class: few ? "roomy" : "spokes", role: "img", "aria-label": `${up} of ${plural(peers.length, "peer")} up. The table below lists them.` },
      svg("g", {}, drawChunks(spread)),
      svg("g", {}, drawPeers(peers, zones, o.self, spread)),
      svg("text", { class: "count", y: 2 }, `${up} of ${peers.length}`),
      svg("text", { class: "caption", y: 26 }, "peers are up")),
    html("ul", { class: "legend" },
      zones.slice(0, 2 * zoneColours).map((zone, i) => key(`zone${i % zoneColours}`, zone)),
      up < peers.length && key("down", "down"),
      healths.map((health) => key(`chunk ${health}`, `${health} chunks`)),
      peers.some((p) => fill(p) > 0) && key("pie", "space used")),
    html("p", { class: "under" },
      spread && quiet(html("bdi", {}, backup.name), `: ${plural(spread.chunks, "chunk")} on ${spread.located < spread.chunks ? "at least " : ""}${plural(Object.keys(spread.holders).length, "peer")}.`)),
    error && problem(error),
    peers.length === 1 && !backup && empty("Backups live on other peers. Invite one:", `testapp ${o.name} INVITE`));
}
