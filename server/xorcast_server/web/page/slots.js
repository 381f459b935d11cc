// Seats and slots: how the saving comes about.

import {
  count, duration, element, percent, show, showBars, showRows, signed, size, sum,
} from "./text.js";

const PARTS = {
  plain_hits: "Plain hits",
  overhearing: "Overhearing",
  coding: "Coding",
  catch_up: "Pushes and catch-up",
  overhead: "Overhead",
};
const TIERS = { whole: "Whole for everyone", shares: "Shares", own: "Own part", free: "Free" };

function showParts(parts, requested) {
  const rows = Object.entries(PARTS).map(([key, label]) => [label, parts[key]]);
  const saved = sum(rows.map(([, bytes]) => bytes));
  rows.push(["Saved on the link", saved]);
  showRows("parts", rows.map(([label, bytes]) => {
    return [label, "", signed(size, bytes), requested ? signed(percent, bytes / requested) : "–"];
  }));
  const longest = Math.max(1, ...rows.map(([, bytes]) => Math.abs(bytes)));
  showBars("parts", rows.map(([, bytes]) => bytes / longest));
  show("parts-note", [
    "A plain cache of this size would have had the plain hits.",
    parts.overhearing < 0 && "Without XOR, these caches would do worse than plain ones.",
    parts.overhearing > 0 && parts.catch_up < 0 && "Overhearing includes what was sent unasked.",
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

export function showSlots(status) {
  const { totals } = status;
  show("layout", [
    `${status.transport} fan-out`,
    `${status.clients.length} connected, ${status.seats} seats`,
    `share ${percent(status.share)}`,
    `own part ${percent(status.own_part)}`,
    `${count(status.listed_chunks)} chunks listed`,
    `${count(status.fallbacks)} fallbacks`,
  ].join(" · "));
  show("askers", status.askers_per_slot?.toFixed(1) ?? "–");
  show("askers-note", `ahead: ${size(totals.ahead_used)} used, ${size(totals.ahead_wasted)} wasted`);
  show("gain", status.coding_gain === null ? "–" : `${status.coding_gain.toFixed(2)}×`);
  show("requests", count(totals.chunk_requests));
  show("requests-note", `${count(totals.misses)} missed, ${count(status.queued_requests)} queued`);
  showParts(status.saving_parts, totals.requested);
  showTiers(status.tiers, status.cache_size);
  show("kinds", `${size(totals.wire)} on the link so far: payload ${size(totals.payload)}, ` +
    `catch-up ${size(totals.catch_up)}, repair ${size(totals.repair)}, ` +
    `control ${size(totals.control)}; the rest is headers and copies.`);
  showRows("clients", status.clients.map((client) => [
    client.seat,
    client.name,
    client.transport,
    percent(client.loss),
    size(client.cache_bytes),
    size(client.cache_size),
    percent(client.cache_bytes / Math.max(1, client.cache_size)),
    size(client.bytes_received),
  ]), 1);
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
  ]), 1);
}
