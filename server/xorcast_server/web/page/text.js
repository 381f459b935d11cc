// Figures as text, and text into the page. Names come from users, so they enter by `write` only.

const STEERING = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu; // could hide text, or reorder a line

export const element = (id) => document.getElementById(id);
export const count = (value) => value.toLocaleString("en-US");
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (part) => `${(100 * part).toFixed(1)}%`;
export const bitRate = (bytes) => scaled(8 * bytes, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const signed = (format, value) => (value < 0 ? "−" : "") + format(Math.abs(value));
export const sum = (values) => values.reduce((total, value) => total + value, 0);

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${value.toFixed(unit ? 1 : 0)} ${units[unit]}`;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(Math.max(0, seconds))} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

// A Unix time on the browser's clock.
export function clock(time) {
  return new Date(1000 * time).toLocaleTimeString("en-GB", { timeStyle: "short" });
}

// The same, with its date unless that is today's.
export function moment(time, now) {
  const [then, today] = [time, now].map((one) => new Date(1000 * one));
  if (then.toDateString() === today.toDateString()) return clock(time);
  return `${then.toLocaleDateString("en-GB", { day: "numeric", month: "short" })}, ${clock(time)}`;
}

// Text that has not changed is left alone, so that it can be selected.
export function write(node, text) {
  text = String(text).replace(STEERING, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
  if (node.textContent !== text) node.textContent = text;
}

export function show(id, text) {
  write(element(id), text);
}

// Green above 0, and red below.
export function colour(node, verdict) {
  node.classList.toggle("good", verdict > 0);
  node.classList.toggle("bad", verdict < 0);
}

// The column `named` may be cut short, and so has its text as a tooltip.
export function showRows(id, rows, named = 0) {
  const body = element(id);
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((texts, i) => {
    const row = body.rows[i] ?? body.insertRow();
    texts.forEach((text, j) => write(row.cells[j] ?? row.insertCell(), text));
    row.cells[named].title = row.cells[named].textContent;
  });
}

// Each row has a bar: so much of its cell's width, and red if negative.
export function showBars(id, parts) {
  parts.forEach((part, i) => {
    const row = element(id).rows[i];
    row.style.setProperty("--bar", percent(Math.min(1, Math.abs(part))));
    row.classList.toggle("loss", part < 0);
  });
}
