// Each push with its progress at each site, and the pins.

import {
  bitRate, colour, count, counted, element, moment, show, showRows, size, sum, write,
} from "./text.js";

const VERDICTS = { done: 1, failed: -1, displaced: -1 };
const nodes = new Map(); // by a push's id, so that one that was opened stays open
const latest = new WeakMap(); // the push that a node shows

const copy = (id) => element(id).content.firstElementChild.cloneNode(true);

// Only when it is open: there may be a thousand sites for each push.
function showProgress(node) {
  const push = latest.get(node), list = node.querySelector("ul");
  const sites = node.open ? push.sites.toSorted((a, b) => a.name.localeCompare(b.name)) : [];
  while (list.children.length > sites.length) list.lastElementChild.remove();
  sites.forEach((site, i) => {
    const item = list.children[i] ?? list.appendChild(copy("push-site"));
    const [name, held, bar] = item.children;
    // Never 100% before the site has confirmed everything.
    const part = site.complete ? 1 : Math.min(0.99, site.held_bytes / Math.max(1, push.bytes));
    write(name, site.name);
    name.title = bar.ariaLabel = name.textContent;
    write(held, `${site.connected ? "" : "away, "}${Math.floor(100 * part)}%`);
    bar.value = part;
    item.classList.toggle("complete", site.complete);
    item.classList.toggle("stuck", !site.complete && (!site.connected || Boolean(site.note)));
  });
  const notes = new Set(sites.map((site) => site.note).filter(Boolean));
  const whose = (note) => sites.filter((site) => site.note === note).map((site) => site.name);
  write(node.querySelector(".obstacles"), [...notes].map((n) => `${whose(n).join(", ")}: ${n}.`).join(" "));
}

function showPush(node, push, now) {
  const [label, state, note] = node.querySelector("summary").children;
  const complete = push.sites.filter((site) => site.complete).length;
  write(label, push.label || `push ${push.id}`);
  label.title = label.textContent;
  write(state, `${push.state} · whole at ${count(complete)} of ${count(push.sites.length)}`);
  const verdict = VERDICTS[push.state] ?? 0;
  colour(state, verdict > 0 && complete < push.sites.length ? 0 : verdict);
  write(note, [
    `no. ${push.id} of ${moment(push.created, now)}`,
    `${counted(push.files, "file")}, ${size(push.bytes)}`,
    `${size(push.sent_bytes)} sent`,
    push.pin && "pinned",
    push.between && `between ${push.between}`,
    push.rate && `at most ${bitRate(push.rate / 8)}`,
  ].filter(Boolean).join(" · "));
  const problems = push.problems.map(({ name, error }) => `${name}: ${error}`);
  const more = push.problem_count - problems.length;
  if (more) problems.push(`${count(more)} more`);
  write(node.querySelector(".problems"), problems.join("; "));
  latest.set(node, push);
  showProgress(node);
}

function showPins({ files, bytes, room, names }) {
  const pinned = files ? `${counted(files, "file")}, ${size(bytes)}` : "Nothing is pinned";
  show("pins-note", `${pinned}; there is room for ${size(room)}${files ? " more" : ""}.`);
  const rest = files > names.length ? [[`and ${count(files - names.length)} more`, ""]] : [];
  showRows("pins", [...names.map((pin) => [pin.name, size(pin.bytes)]), ...rest]);
}

export function showPushes({ pushes, push_states: states, pins, time }) {
  const ids = new Set(pushes.map((push) => push.id));
  for (const [id, node] of nodes) {
    if (!ids.has(id)) {
      node.remove();
      nodes.delete(id);
    }
  }
  let older = null;
  for (const push of pushes) {
    if (!nodes.has(push.id)) {
      const node = copy("push");
      node.open = push === pushes.at(-1) || ["sending", "waiting", "failed"].includes(push.state);
      node.addEventListener("toggle", () => showProgress(node));
      nodes.set(push.id, node);
      element("pushes").insertBefore(node, older);
    }
    older = nodes.get(push.id);
    showPush(older, push, time);
  }
  const more = sum(Object.values(states)) - pushes.length;
  const none = pushes.length ? "" : "None. “xorcast push” sends files to every site ahead of time.";
  show("pushes-note", more ? `“xorcast pushes” lists ${count(more)} more.` : none);
  showPins(pins);
}
