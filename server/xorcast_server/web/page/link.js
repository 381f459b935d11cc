// How full the link is: now, over five minutes, and over a day.

import { bitRate, clock, colour, duration, element, moment, show, size, sum, write } from "./text.js";

const SHORTEST_CHART = 60; // seconds
const SMOOTHING = 10; // samples: players fetch in bursts
const DAY_SPANS = [1, 2, 4, 8, 12, 24].map((hours) => 3600 * hours);
const NEARLY_FULL = 0.9;

const share = (part) => (part > 0 && part < 0.005 ? "under 1%" : `${Math.round(100 * part)}%`);

// `runs` are the stretches without a gap, each a list of [x from 0 to 1, wire, requested].
function draw(id, runs, rate, labels) {
  const chart = element(id);
  const most = (column) => Math.max(1250, rate ?? 0, ...runs.flat().map((at) => at[column]));
  // What readers asked for may leave the chart, which is about the link.
  const peak = 8 * Math.max(most(1), Math.min(most(2), 3 * most(1)));
  const power = 10 ** Math.floor(Math.log10(peak));
  const top = ([1, 1.5, 2, 3, 4, 6, 8].find((step) => step * power >= peak) ?? 10) * power / 8;
  const y = (bytes) => (100 - 100 * bytes / top).toFixed(2);
  const points = (run, column) => run.map((at) => `${1000 * at[0]},${y(at[column])}`).join(" ");
  const path = (kind, shape) => chart.querySelector(`.${kind}`).setAttribute("d", shape);
  path("wire", runs.map((run) => `M${points(run, 1)}`).join(""));
  path("requested", runs.map((run) => `M${points(run, 2)}`).join(""));
  path("area", runs.map((run) => `M${1000 * run[0][0]},100 ${points(run, 1)}V100Z`).join(""));
  path("rate", rate ? `M0,${y(rate)}H1000` : "");
  [top, top / 2].forEach((mark, i) => write(chart.querySelector(".y").children[i], bitRate(mark)));
  labels.forEach((label, i) => write(chart.querySelector(".x").children[i], label));
}

function showMinutes({ uptime_seconds: seconds, wire, requested }, rate) {
  const end = seconds.at(-1) ?? 0;
  const span = Math.max(SHORTEST_CHART, end - (seconds[0] ?? 0));
  const mean = (rates, i) =>
    sum(rates.slice(Math.max(0, i + 1 - SMOOTHING), i + 1)) / Math.min(i + 1, SMOOTHING);
  const run = seconds.map((time, i) => [1 - (end - time) / span, mean(wire, i), mean(requested, i)]);
  draw("minutes", run.length ? [run] : [], rate, [`${duration(Math.ceil(span) + 1)} ago`]);
}

function showDay(day, now, rate) {
  const span = DAY_SPANS.find((one) => now - (day.time[0] ?? now) <= one) ?? DAY_SPANS.at(-1);
  const x = (time) => Math.max(0, Math.min(1, 1 - (now - time) / span));
  const runs = [];
  day.time.forEach((time, i) => {
    if (time - day.time[i - 1] !== day.step_seconds) runs.push([]);
    for (const edge of [time, time + day.step_seconds]) {
      runs.at(-1).push([x(edge), day.wire[i], day.requested[i]]);
    }
  });
  draw("day", runs, rate, [4, 3, 2, 1].map((quarters) => clock(now - span * quarters / 4)));
}

function dayInWords(day, now, rate) {
  const seconds = sum(day.seconds);
  if (!seconds) return "";
  const total = (column) => sum(column.map((value, i) => value * day.seconds[i]));
  const most = Math.max(...day.wire);
  const level = (bytes) => (rate ? `${share(bytes / rate)} full` : bitRate(bytes));
  return [
    `${size(total(day.wire))} in ${duration(seconds)}:`,
    `${level(total(day.wire) / seconds)} on average, and at most ${level(most)}`,
    `over the five minutes from ${moment(day.time[day.wire.indexOf(most)], now)}.`,
    `Bytes waited for the link ${share(total(day.busy) / seconds)} of the time.`,
    rate ? "" : "Its rate is not known: give the origin --link-rate to see how full it is.",
  ].join(" ");
}

export function showLink({ link_rate: rate, load, day, time, saving: { recent } }) {
  const now = recent.wire / Math.max(1, recent.seconds);
  show("link", rate ? `${share(now / rate)} full` : bitRate(now));
  colour(element("link"), rate && now / rate >= NEARLY_FULL ? -1 : 0);
  const of = rate ? `${bitRate(now)} of ${bitRate(rate)}` : "of an unknown rate";
  show("link-note", `${of}, over ${duration(recent.seconds)}`);
  element("rate").hidden = !rate;
  show("rate", rate ? `its rate, ${bitRate(rate)}` : "");
  showMinutes(load, rate);
  showDay(day, time, rate);
  show("day-note", dayInWords(day, time, rate));
}
