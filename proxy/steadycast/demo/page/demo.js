// Draws the figures of both sides.

import { startPlayers } from "./players.js";

const COLOURS = ["#e8833a", "#1fa88d", "#5b8def", "#d65db1", "#a3a521", "#9470e0", "#e05858", "#2ba6c9"];
const SIDES = ["without", "with"];
const POLL_MS = 1000;
const FULL_BUFFER_S = 24;
const AXIS_WIDTH = 28;

const $ = (selector) => document.querySelector(selector);
const setup = await (await fetch("setup")).json();
const at = (port, path) => `${location.protocol}//${location.hostname}:${port}${path}`;
const ownLabels = new Set(); // of this page's player, which is no guest
let samples = [];

function notify(text) {
  $("#notice").textContent = text;
  $("#notice").hidden = !text;
}

function fill(element, figures) {
  for (const field of element.querySelectorAll("[data-show]")) field.textContent = figures[field.dataset.show];
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// Clears a chart, draws its grid, and returns a function from [time, value] pairs to SVG points.
function frame(svg, ticks) {
  const { width, height } = svg.getBoundingClientRect();
  const start_s = Math.max(0, samples.at(-1).time_s - setup.window_s);
  const x = (time_s) => AXIS_WIDTH + ((width - AXIS_WIDTH) * Math.max(0, time_s - start_s)) / setup.window_s;
  const y = (value) => height * (1 - value / ticks.at(-1));
  svg.replaceChildren(
    ...ticks.flatMap((tick) => [
      shape("line", { class: "grid", x1: AXIS_WIDTH, x2: width, y1: y(tick), y2: y(tick) }),
      shape("text", { x: AXIS_WIDTH - 6, y: y(tick) + 4, "text-anchor": "end" }, tick),
    ]),
  );
  return (pairs) => pairs.map(([time_s, value]) => `${x(time_s)},${y(value)}`).join(" ");
}

function plot(svg, ticks, pairs) {
  const points = frame(svg, ticks);
  svg.append(
    shape("polygon", { class: "shade", points: points([[pairs[0][0], 0], ...pairs, [pairs.at(-1)[0], 0]]) }),
    shape("polyline", { class: "trace", points: points(pairs) }),
  );
}

function drawLink() {
  const rates = samples.map((sample) => [sample.time_s, sample.link_bps / 1e6]);
  const step = Math.ceil(Math.max(...rates.map(([, rate]) => rate)) / 1.5) / 2;
  plot($("#link-chart"), [0, step, 2 * step, 3 * step], rates);
  $("#link-now").textContent = `${rates.at(-1)[1].toFixed(1)} Mbit/s`;
}

// `viewersOf` picks this list's viewers from a sample.
function drawViewers(list, viewersOf) {
  const viewers = viewersOf(samples.at(-1));
  while (list.children.length > viewers.length) list.lastElementChild.remove();
  while (list.children.length < viewers.length) list.append($("#viewer").content.firstElementChild.cloneNode(true));
  viewers.forEach((viewer, row) => {
    const card = list.children[row];
    const stalled = viewer.stall_s ? `, stalled ${viewer.stall_s.toFixed(1)} s` : "";
    card.style.color = COLOURS[row % COLOURS.length];
    card.querySelector("h3").textContent = viewer.label || "Another player";
    card.querySelector(".buffer i").style.width = `${Math.min(100, (100 * viewer.buffer_s) / FULL_BUFFER_S)}%`;
    fill(card, {
      quality: viewer.quality.toFixed(0),
      spread: `mean ${viewer.quality_mean.toFixed(0)} ± ${viewer.quality_std.toFixed(1)}`,
      buffer: `${(viewer.bitrate_bps / 1000).toFixed(0)} kbit/s, buffer ${viewer.buffer_s.toFixed(0)} s${stalled}`,
    });
    const past = samples.flatMap((sample) =>
      viewersOf(sample).flatMap((one) => (one.id === viewer.id ? [[sample.time_s, one.quality]] : [])),
    );
    plot(card.querySelector("svg"), [0, 50, 100], past);
  });
}

function drawTotals(latest) {
  for (const side of SIDES) {
    const { totals } = latest[side];
    fill($(`#${side} dl`), {
      qoe: totals.qoe.toFixed(1),
      worst: totals.worst_qoe.toFixed(1),
      mean: totals.quality_mean.toFixed(1),
      deviation: totals.quality_std.toFixed(1),
      stalled: `${totals.stall_s.toFixed(1)} s`,
      bitrate: `${(totals.bitrate_bps / 1000).toFixed(0)} kbit/s`,
    });
  }
  const gain = latest.with.totals.qoe.toFixed(1) - latest.without.totals.qoe.toFixed(1);
  $("#with .gain").textContent = `${gain < 0 ? "−" : "+"}${Math.abs(gain).toFixed(1)}`;
  $("#with .gain").classList.toggle("loss", gain < 0);
}

function draw() {
  const latest = samples.at(-1);
  if (!latest) return;
  const guestsOf = (sample) => sample.guests.filter((guest) => !ownLabels.has(guest.label));
  $("#guests").hidden = !guestsOf(latest).length;
  drawViewers($("#guests .viewers"), guestsOf);
  for (const side of SIDES) drawViewers($(`#${side} .viewers`), (sample) => sample[side].viewers);
  if (latest.with.totals) drawTotals(latest);
  drawLink();
}

async function follow() {
  let lost = false;
  for (;;) {
    try {
      const fresh = await (await fetch(`samples?after_s=${samples.at(-1)?.time_s ?? -1}`)).json();
      if (lost) location.reload();
      samples.push(...fresh);
      samples = samples.filter((sample) => sample.time_s >= samples.at(-1).time_s - setup.window_s);
    } catch {
      lost = true;
      notify("The demo has stopped. This page reloads when it runs again.");
    }
    draw();
    await new Promise((wake) => setTimeout(wake, POLL_MS));
  }
}

function onChosen(url, label) {
  $("#stream-url").textContent = url;
  ownLabels.add(label);
}

for (const side of SIDES) $(`#${side}`).append($("#side").content.cloneNode(true));
$("#status-link").href = at(setup.admin_port, "/");
$("#metrics-link").href = at(setup.admin_port, "/metrics");
$("#stream-url").textContent = at(setup.stream_port, setup.titles[0].path);
addEventListener("resize", draw);
follow();

document.head.append(
  Object.assign(document.createElement("script"), {
    src: "dash.js",
    onload: () => startPlayers(setup, at(setup.stream_port, ""), notify, onChosen),
    onerror: () => notify("dash.js could not be loaded, by npm or from its public address. Use any other player."),
  }),
);
