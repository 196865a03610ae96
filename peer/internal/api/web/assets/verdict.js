// The top of the page.

import { html, quiet, show } from "./dom.js";
import { number, plural, sentence, when } from "./words.js";

function showWords(level, headline, reason) {
  document.getElementById("verdict").dataset.level = level;
  document.title = `${headline} · ringvault`;
  show("headline", headline);
  show("reason", reason);
}

const figure = (label, value) => html("div", {}, html("dt", {}, label), html("dd", {}, value));

// A text that begins with a member's name keeps its small letter.
const problemRow = (p) => html("li", { class: p.severity, "data-kind": p.kind },
  html("p", {}, html("strong", { class: "name" }, p.members.some((name) => p.text.startsWith(name)) ? p.text : sentence(p.text), "."), " ", quiet("Began ", when(p.since))),
  p.files.length > 1 && html("ul", { "aria-label": "Files" }, p.files.map((file) => html("li", { class: "name quiet" }, file))),
  html("p", {}, `${sentence(p.advice)}. `, html("code", {}, p.command)));

export function showVerdict(o) {
  document.body.classList.remove("silent");
  showWords(o.verdict.level, o.verdict.headline, o.verdict.reason);
  show("name", o.name);
  show("checked", o.counted && ["Checked ", when(o.counted)]);
  const spare = o.spare < 0 ? "no peer" : o.stale || o.verdict.level === "unknown" ? "not known" : o.spare === 0 ? "no peer" : plural(o.spare, "more peer");
  const { healthy, degraded, lost, unknown } = o.chunks;
  show("figures", o.paths > 0 && [
    figure("Can lose", spare),
    figure("Last backup", when(o.last)),
    figure("Healthy chunks", unknown > 0 || healthy + degraded + lost === 0 ? "not counted yet" : `${number(healthy)} of ${number(healthy + degraded + lost)}`),
  ]);
  const more = o.all_problems - o.problems.length;
  show("problems", o.problems.map(problemRow), more > 0 && html("li", {}, `STATE lists ${number(more)} more.`));
}

// showSilence withdraws the verdict, for without the peer nothing is known.
export function showSilence(headline, reason) {
  document.body.classList.add("silent");
  showWords("unknown", headline, reason);
  show("figures");
}
