// Follows /-/status.

import { showLink } from "./link.js";
import { showMounts } from "./mounts.js";
import { showPushes } from "./pushes.js";
import { showSites } from "./sites.js";
import { showSlots } from "./slots.js";
import { duration, element, show } from "./text.js";

const PAUSE = 1000; // milliseconds
const PATIENCE = 5000;
// A page that was opened as user:token@host may not fetch a relative address.
const STATUS = new URL("status", location.origin + location.pathname);

function showStatus(status) {
  show("about", `version ${status.version} · up for ${duration(status.uptime_seconds)}`);
  for (const part of [showLink, showSites, showPushes, showMounts, showSlots]) part(status);
}

let shownAt = null;

async function refresh() {
  let problem = "The origin is unreachable.";
  try {
    const response = await fetch(STATUS, { signal: AbortSignal.timeout(PATIENCE) });
    if (response.status === 401) problem = "The origin refuses the token. Reload to give another.";
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    showStatus(await response.json());
    shownAt = new Date();
    element("problem").hidden = true;
  } catch (error) {
    console.warn(error);
    const age = shownAt ? ` These figures are from ${shownAt.toLocaleString()}.` : "";
    show("problem", problem + age);
    element("problem").hidden = false;
  }
}

// A tab that nobody looks at gets no animation frames, and so costs the link nothing.
async function follow() {
  await refresh();
  setTimeout(() => requestAnimationFrame(follow), PAUSE);
}

follow();
