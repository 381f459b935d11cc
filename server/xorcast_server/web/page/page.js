// Shows /-/status. Names come from users, so text enters the page through textContent only.

const PAUSE = 1000; // milliseconds
const PATIENCE = 5000;
const SHORTEST_CHART = 60; // seconds
// A page that was opened as user:token@host may not fetch a relative address.
const STATUS = new URL("status", location.origin + location.pathname);
const PARTS = {
  plain_hits: "Plain hits",
  overhearing: "Overhearing",
  coding: "Coding",
  catch_up: "Catch-up",
  overhead: "Overhead",
};
const TIERS = { whole: "Whole for everyone", shares: "Shares", own: "Own part", free: "Free" };

const element = (id) => document.getElementById(id);
const count = (value) => value.toLocaleString("en-US");
const percent = (part) => `${(100 * part).toFixed(1)}%`;
const bitRate = (bytes) => scaled(8 * bytes, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${value.toFixed(unit ? 1 : 0)} ${units[unit]}`;
}

function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

// Text that has not changed is left alone, so that it can be selected.
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function show(id, text) {
  write(element(id), text);
}

function showRows(id, rows) {
  const body = element(id);
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((texts, i) => {
    const row = body.rows[i] ?? body.insertRow();
    texts.forEach((text, j) => write(row.cells[j] ?? row.insertCell(), String(text)));
    row.cells[1].title = texts[1];
  });
}

function showSaving(id, { saved, wire, unsent, requested, seconds }, remark = "") {
  const idle = saved === null;
  show(id, idle ? "no requests" : `${percent(Math.abs(saved))} ${saved < 0 ? "more" : "less"}`);
  element(id).classList.toggle("good", !idle && saved > 0);
  element(id).classList.toggle("bad", !idle && saved < 0);
  const sums = `${size(wire + unsent)} for ${size(requested)} in ${duration(seconds)}`;
  show(`${id}-note`, remark ? `${sums}; ${remark}` : sums);
}

// Each row's second cell is a bar: so much of its width, and red if negative.
function showBars(id, parts) {
  parts.forEach((part, i) => {
    const row = element(id).rows[i];
    row.style.setProperty("--bar", percent(Math.min(1, Math.abs(part))));
    row.classList.toggle("bad", part < 0);
  });
}

function showParts(parts, requested) {
  const rows = Object.entries(PARTS).map(([key, label]) => [label, parts[key]]);
  const saved = rows.reduce((sum, [, bytes]) => sum + bytes, 0);
  rows.push(["Saved on the link", saved]);
  showRows("parts", rows.map(([label, bytes]) => {
    const sign = bytes < 0 ? "−" : "";
    const part = requested ? sign + percent(Math.abs(bytes) / requested) : "–";
    return [label, "", sign + size(Math.abs(bytes)), part];
  }));
  const longest = Math.max(1, ...rows.map(([, bytes]) => Math.abs(bytes)));
  showBars("parts", rows.map(([, bytes]) => bytes / longest));
  show("parts-note", [
    "A plain cache of this size would have had the plain hits.",
    parts.overhearing < 0 && "Without XOR, these caches would do worse than plain ones.",
    parts.overhearing > 0 && parts.catch_up < 0 && "Overhearing includes what catch-up brought.",
    parts.coding < 0 && "Unread guesses have cost more than XOR has saved.",
    requested > 0 && saved < parts.plain_hits &&
      "So far plain caches would have sent less, not counting their headers.",
  ].filter(Boolean).join(" "));
}

function showTiers(tiers, cacheSize) {
  const parts = Object.keys(TIERS).map((key) => tiers[key].bytes / Math.max(1, cacheSize));
  showRows("tiers", Object.entries(TIERS).map(([key, label], i) => [
    label,
    "",
    key === "free" ? "" : count(tiers[key].chunks),
    size(tiers[key].bytes),
    percent(parts[i]),
  ]));
  showBars("tiers", parts);
}

function showLoad({ uptime_seconds: seconds, wire, requested }) {
  const end = seconds.at(-1) ?? 0;
  const span = Math.max(SHORTEST_CHART, end - (seconds[0] ?? 0));
  const peak = 8 * Math.max(1250, ...wire, ...requested); // bits a second
  const power = 10 ** Math.floor(Math.log10(peak));
  const top = ([1, 1.5, 2, 3, 4, 6, 8].find((step) => step * power >= peak) ?? 10) * power / 8;
  const x = (time) => 1000 * (1 - (end - time) / span);
  const points = (rates) => rates.map((r, i) => `${x(seconds[i])},${100 - 100 * r / top}`).join(" ");
  element("wire-line").setAttribute("points", points(wire));
  element("wire-area").setAttribute("points", `${x(seconds[0] ?? 0)},100 ${points(wire)} 1000,100`);
  element("requested-line").setAttribute("points", points(requested));
  show("top", bitRate(top));
  show("middle", bitRate(top / 2));
  show("span", `${duration(Math.round(span))} ago`);
  show("wire-rate", bitRate(wire.at(-1) ?? 0));
  show("requested-rate", bitRate(requested.at(-1) ?? 0));
}

function showStatus(status) {
  const { totals } = status;
  show("about", [
    `version ${status.version}`,
    `${status.transport} fan-out`,
    `${status.clients.length} connected, ${status.seats} seats`,
    `share ${percent(status.share)}`,
    `own part ${percent(status.own_part)}`,
    `${count(status.listed_chunks)} chunks listed`,
    `${count(status.fallbacks)} fallbacks`,
  ].join(" · "));
  showSaving("recent", status.saving.recent);
  const filling = totals.catch_up ? `${size(totals.catch_up)} of it filled the caches` : "";
  showSaving("total", status.saving.total, filling);
  showSaving("plain", status.saving_on_plain_cache.recent, "those are never filled ahead");
  show("askers", status.askers_per_slot?.toFixed(1) ?? "–");
  show("askers-note", `ahead: ${size(totals.ahead_used)} used, ${size(totals.ahead_wasted)} wasted`);
  show("gain", status.coding_gain === null ? "–" : `${status.coding_gain.toFixed(2)}×`);
  show("requests", count(totals.chunk_requests));
  show("requests-note", `${count(totals.misses)} missed, ${count(status.queued_requests)} queued`);
  showParts(status.saving_parts, totals.requested);
  showTiers(status.tiers, status.cache_size);
  showLoad(status.load);
  show("kinds", `${size(totals.wire)} on the link so far: payload ${size(totals.payload)}, ` +
    `catch-up ${size(totals.catch_up)}, repair ${size(totals.repair)}, ` +
    `control ${size(totals.control)}; the rest is headers and copies.`);
  showRows("clients", status.clients.map((client) => [
    client.seat,
    client.name,
    client.transport,
    percent(client.loss),
    size(client.cache_bytes),
    percent(client.cache_bytes / Math.max(1, status.cache_size)),
    size(client.bytes_received),
  ]));
  status.clients.forEach((client, i) => {
    const cell = element("clients").rows[i].cells[2];
    cell.classList.toggle("bad", client.transport !== status.transport);
  });
  showRows("slots", status.latest_slots.map((slot) => [
    count(slot.number),
    slot.names.join(", ") +
      (slot.files > slot.names.length ? ` and ${slot.files - slot.names.length} more` : ""),
    duration(status.uptime_seconds - slot.uptime_seconds),
    slot.coded,
    slot.plain,
    slot.whole,
    size(slot.requested),
    size(slot.payload),
    slot.askers,
  ]));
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
