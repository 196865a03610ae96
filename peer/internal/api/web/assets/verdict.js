// The top of the page.

import { html, show } from "./dom.js";
import { number, plural, sentence, when } from "./words.js";

function showWords(level, headline, reason) {
  document.getElementById("verdict").dataset.level = level;
  document.title = `${headline} · ringvault`;
  show("headline", headline);
  show("reason", reason);
}

const figure = (label, value) => html("div", {}, html("dt", {}, label), html("dd", {}, value));

export function showVerdict(o) {
  document.body.classList.remove("silent");
  showWords(o.verdict.level, o.verdict.headline, o.verdict.reason);
  show("name", o.name);
  show("checked", o.counted && ["Checked ", when(o.counted)]);
  const spare = o.spare <= 0 ? "no peer" : o.stale ? "not known" : plural(o.spare, "more peer");
  show("figures", o.paths > 0 && [
    figure("Can lose", o.verdict.level === "unknown" ? "not known" : spare),
    figure("Last backup", when(o.last)),
    figure("Healthy chunks", `${number(o.chunks.healthy)} of ${number(o.chunks.healthy + o.chunks.degraded + o.chunks.lost)}`),
  ]);
  show("warnings", (o.warnings ?? []).map((text) => html("li", {}, `${sentence(text)}.`)));
}

// showSilence withdraws the verdict, for without the peer nothing is known.
export function showSilence(headline, reason) {
  document.body.classList.add("silent");
  showWords("unknown", headline, reason);
  show("figures");
}
