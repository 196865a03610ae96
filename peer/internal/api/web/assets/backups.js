// The backed-up paths, the history of the chosen one, and the files of the chosen snapshot.

import { linkTo } from "./choice.js";
import { badge, empty, html, path, problem, quiet, show, table } from "./dom.js";
import { bytes, date, degree, number, plural, when } from "./words.js";

// pageSize is that of the peer's answers.
const pageSize = 200;

function backupRow(b, stale, chosen) {
  const unsure = b.health === "unknown" || stale && b.health === "healthy";
  const spare = b.spare > 0 ? `can lose ${plural(b.spare, "peer")}` : "can lose no peer";
  const facts = [bytes(b.bytes), degree(b.degree), !unsure && b.spare >= 0 && spare,
    b.survives_zone_loss === false && "would not survive a zone's loss", plural(b.snapshots, "snapshot")];
  return html("li", {}, html("a", { class: "row", href: linkTo({ backup: b.ref }), "aria-current": chosen && "true" },
    path(b.name), badge(b.health === "unknown" ? "not counted yet" : unsure ? "unconfirmed" : b.health),
    quiet(facts.filter(Boolean).join(" · ")), quiet(when(b.time))));
}

export function showBackups(o, chosen) {
  if (!chosen) {
    return show("backups", o.stale ? empty("The list of backups is not known yet.") : empty("Back up a file or a folder, and it appears here:", `testapp ${o.name} BACKUP ~/Documents 3`));
  }
  show("backups",
    html("ul", { class: "choices scroll" }, o.backups.map((b) => backupRow(b, o.stale, b === chosen))),
    o.paths > o.backups.length && html("p", {}, quiet(`STATE lists ${number(o.paths - o.backups.length)} more.`)));
}

function pager(chosen, field, more, [back, on]) {
  const at = Number(chosen[field] ?? 0);
  return (at > 0 || more) && html("p", { class: "pager" },
    at > 0 && html("a", { href: linkTo({ ...chosen, [field]: Math.max(0, at - pageSize) }) }, `← ${back}`),
    more && html("a", { href: linkTo({ ...chosen, [field]: at + pageSize }) }, `${on} →`));
}

export function showHistory({ answer, error }, chosen) {
  if (!answer) return show("history", error ? problem(error) : empty("Reading the history…"));
  show("history",
    html("ul", { class: "choices snapshots" }, answer.snapshots.map((s) => html("li", {},
      html("a", { href: linkTo({ backup: chosen.backup, older: chosen.older, snapshot: s.id }), "aria-current": s.id === chosen.snapshot && "true", title: `Snapshot ${s.id}, ${degree(s.degree)}` },
        html("strong", {}, date(s.time)),
        quiet(`${plural(s.files, "file")} · ${bytes(s.bytes)}`),
        s.skipped_count > 0 && badge("degraded", `${number(s.skipped_count)} skipped`))))),
    pager(chosen, "older", answer.more, ["Newer", "Older"]));
}

function entryRow(e, open) {
  const folder = e.type === "dir";
  return [
    folder ? html("a", { class: "folder", href: open(e) }, `${e.name}/`) : [e.name, e.type !== "file" && quiet(e.target ? ` → ${e.target}` : ` (${e.type})`)],
    e.type === "file" && bytes(e.size),
    quiet(date(e.modified * 1000)),
    e.link && html("a", { href: e.link, download: true, "aria-label": `Download ${e.name}${folder ? " as an archive" : ""}` }, folder ? "Archive" : "Download"),
  ];
}

export function showFolder({ answer, error }, chosen) {
  if (!chosen.snapshot) return show("folder");
  const open = (place) => linkTo({ ...chosen, path: place.ref, skip: 0 });
  if (!answer) return show("folder", error ? problem(error) : empty("Reading the snapshot…"));
  show("folder",
    html("div", { class: "trail" },
      html("nav", { class: "name", "aria-label": "Folders" }, answer.trail.map((place, i, all) =>
        (i < all.length - 1 ? [html("a", { href: open(place) }, place.name), quiet(" / ")] : html("strong", {}, place.name)))),
      answer.archive && html("a", { class: "button", href: answer.archive, download: true }, "Download folder")),
    answer.problem && problem(answer.problem),
    answer.entries.length === 0 ? empty("This folder is empty.") : html("div", { class: "scroll" },
      table([["Name", "name"], ["Size", "number"], ["Modified", "number wide"], ["Get", "number"]], answer.entries.map((e) => entryRow(e, open)))),
    pager(chosen, "skip", answer.more, ["Previous", "Next"]));
}
