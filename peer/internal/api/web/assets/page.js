// Keeps the page up to date while it is visible.

import { ask, Question } from "./api.js";
import { showActivity } from "./activity.js";
import { showBackups, showFolder, showHistory } from "./backups.js";
import { choice } from "./choice.js";
import { showMembers } from "./members.js";
import { showRing } from "./ring.js";
import { showSilence, showVerdict } from "./verdict.js";
import { setClock } from "./words.js";

const pause = 1000;
// A verdict older than this is withdrawn before the peer is asked again.
const shelfLife = 10000;

let overview;
let heard = 0;
const [spread, history, folder] = [1, 2, 3].map(() => new Question(draw));

function draw() {
  if (!overview) return;
  const backups = overview.backups ?? [];
  const members = overview.members ?? [];
  const backup = backups.find((b) => b.ref === choice().backup) ?? backups[0];
  const chosen = backup?.ref === choice().backup ? choice() : { backup: backup?.ref };
  const liveness = members.map((m) => m.status).join();
  const content = [backup?.time, backup?.snapshots].join();
  // Holders are asked for when something has changed, and else twice a minute.
  spread.want(backup && `spread?path=${backup.ref}`, [liveness, content, Object.values(overview.chunks), Math.floor(heard / 30000)].join());
  history.want(backup && `history?path=${backup.ref}&skip=${chosen.older ?? 0}`, [content, history.error && heard].join());
  const snapshot = chosen.snapshot ?? history.answer?.snapshots[0]?.id;
  const failed = folder.error || folder.answer?.problem;
  folder.want(backup && snapshot && `folder?snapshot=${snapshot}&path=${chosen.path ?? backup.ref}&skip=${chosen.skip ?? 0}`, failed && Math.floor(heard / 5000));

  showRing(overview, backup, spread);
  showMembers(members, spread.answer);
  showBackups(overview, backup);
  document.getElementById("browser").hidden = !backup;
  showHistory(history, { ...chosen, snapshot });
  showFolder(folder, { ...chosen, snapshot });
  showActivity(overview);
}

async function refresh() {
  if (overview && Date.now() - heard > shelfLife && !document.body.classList.contains("silent")) {
    showSilence("Asking the ring…", "What is shown below is from an earlier look.");
  }
  try {
    overview = await ask("overview", shelfLife / 1000);
  } catch (error) {
    const cause = error.name === "Error" ? error.message : "It may have been stopped, or started again on another port.";
    showSilence("This peer does not answer", `${cause} What is shown below is from an earlier look.`);
    return;
  }
  heard = Date.now();
  setClock(overview.now);
  showVerdict(overview);
  draw();
}

addEventListener("hashchange", () => {
  const focused = document.activeElement;
  draw();
  // A link that was followed is gone, and the keyboard must not fall back to the top of the page.
  if (!focused.isConnected) document.getElementById("browser-title").focus({ preventScroll: true });
});

for (;;) {
  await refresh().catch(reportError);
  await new Promise((resolve) => setTimeout(resolve, pause));
  while (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
}
