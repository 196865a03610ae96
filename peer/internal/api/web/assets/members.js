// The members as a table, which says in words all that the drawing of the ring does.

import { badge, show, table } from "./dom.js";
import { bytes, number } from "./words.js";

// position is a place on the ring, from 0 to 1.
export const position = (id) => parseInt(id.slice(0, 12), 16) / 2 ** 48;

// onRing lists the members that have a place, in order, each with the share of the ring that ends at it.
export function onRing(members) {
  const peers = members.filter((m) => ["up", "down", "unknown"].includes(m.status)).map((m) => ({ ...m, at: position(m.peer_id) }));
  peers.sort((a, b) => a.at - b.at);
  return peers.map((p, i) => ({ ...p, arc: p.at - peers.at(i - 1).at + (i === 0 ? 1 : 0) }));
}

export const share = (fraction) => `${(100 * fraction).toFixed(fraction < 0.1 ? 1 : 0)}%`;

export const fillText = (m) => (m.capacity_bytes === null ? bytes(m.used_bytes) : `${bytes(m.used_bytes)} of ${bytes(m.capacity_bytes)}`);

// heldText counts a backup's chunks on a peer. From a sample, that is an estimate.
export function heldText(m, spread) {
  const held = spread?.holders[m.peer_id];
  if (!held) return "";
  return spread.located === spread.chunks ? number(held) : `≈${number(Number((held * spread.chunks / spread.located).toPrecision(2)))}`;
}

export function showMembers(members, spread) {
  const arcs = new Map(onRing(members).map((p) => [p.id, share(p.arc)]));
  const sorted = members.toSorted((a, b) => (b.status === "down") - (a.status === "down") || a.name.localeCompare(b.name, "en", { numeric: true }));
  show("members", table(
    [["Member", "name"], ["Status"], ["Zone"], ["Arc", "number"], ["Holds", "number"], ["Chunks", "number"]],
    sorted.map((m) => [m.name, badge(m.status), m.zone, arcs.get(m.id), m.status === "up" && fillText(m), heldText(m, spread)])));
}
