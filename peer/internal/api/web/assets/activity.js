// Jobs, schedules and events.

import { badge, empty, html, path, quiet, show } from "./dom.js";
import { bytes, number, plural, when } from "./words.js";

const doing = {
  backup: "Backing up", restore: "Restoring", download: "Downloading", delete: "Deleting",
  verify: "Verifying", scrub: "Scrubbing", reclaim: "Reclaiming space", leave: "Leaving the ring",
};

function jobRow(job) {
  const title = `${doing[job.kind]} ${job.subject}`;
  const known = job.total_bytes > 0;
  const done = [known ? `${bytes(job.bytes)} of ${bytes(job.total_bytes)}` : job.bytes > 0 && bytes(job.bytes), job.files > 0 && plural(job.files, "file")];
  return html("li", { class: "row" },
    path(title), quiet(done.filter(Boolean).join(" · ")),
    html("progress", { "aria-label": title, max: known && job.total_bytes, value: known && job.bytes }));
}

function repairRow({ running, waiting, blocked }) {
  const phases = [[running, "under way"], [waiting, "waiting for a holder to return"], [blocked, "without a peer to take or give a copy"]].filter(([n]) => n > 0);
  return phases.length > 0 && html("li", { class: "row" },
    html("strong", {}, "Repairing this peer's arc"), quiet(plural(running + waiting + blocked, "chunk")),
    quiet(phases.map(([n, text]) => `${number(n)} ${text}`).join(" · ")));
}

function scheduleRow({ path: name, cron, next, last }) {
  const state = !last ? badge("new", "not run yet") : !last.snapshot ? badge("lost", "failed") : last.partial ? badge("degraded", "done in part") : badge("healthy", "done");
  return html("li", { class: "row" },
    path(name), state,
    quiet(html("code", {}, cron), last && [" · ran ", when(last.time)]), quiet("next ", when(next)),
    last?.error && html("p", { class: "problem" }, last.error));
}

const eventRow = (e) => html("li", { class: `event ${e.tone}` }, html("span", { class: "name" }, e.text, e.times > 1 && quiet(` ×${e.times}`)), quiet(when(e.time)));

const list = (rows, otherwise) => (rows.length > 0 ? html("ul", { class: "rows" }, rows) : otherwise);

export function showActivity(o) {
  show("jobs", list([...o.jobs.map(jobRow), repairRow(o.repair)].filter(Boolean), empty("No job is running.")));
  show("schedules", list((o.schedules ?? []).map(scheduleRow), empty("Nothing is backed up by itself yet. See how:", "testapp help SCHEDULE")));
  show("events", list(o.events.map(eventRow), empty("Nothing has happened since the peer started.")));
}
