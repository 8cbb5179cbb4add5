// Plays a title in dash.js, and draws what the proxy knows of every viewer on the link.

const COLOURS = ["#e8833a", "#1fa88d", "#5b8def", "#d65db1", "#a3a521", "#9470e0", "#e05858", "#2ba6c9"];
const POLL_MS = 1000;
const FULL_BUFFER_S = 40;
const AXIS_WIDTH = 28;

const $ = (selector) => document.querySelector(selector);
const setup = await (await fetch("setup")).json();
const at = (port, path) => `${location.protocol}//${location.hostname}:${port}${path}`;
const cards = new Map(); // by viewer id
const colours = new Map();
let samples = [];
let ownLabel = "";

function notify(text) {
  $("#notice").textContent = text;
  $("#notice").hidden = !text;
}

function colourOf(id) {
  if (!colours.has(id)) {
    const taken = [...colours.values()];
    colours.set(id, COLOURS.find((colour) => !taken.includes(colour)) ?? COLOURS[taken.length % COLOURS.length]);
  }
  return colours.get(id);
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

function drawLink() {
  const svg = $("#link-chart");
  const sum = (viewers) => viewers.reduce((total, viewer) => total + viewer.bitrate_bps, 0);
  const most = Math.max(...samples.map((sample) => Math.max(sample.link_bps, sum(sample.viewers)))) / 1e6;
  const step = Math.ceil(most / 1.5) / 2;
  const points = frame(svg, [0, step, 2 * step, 3 * step]);
  let floor = samples.map((sample) => [sample.time_s, 0]);
  for (const id of new Set(samples.flatMap((sample) => sample.viewers.map((viewer) => viewer.id)))) {
    const own = (sample) => sum(sample.viewers.filter((viewer) => viewer.id === id)) / 1e6;
    const roof = samples.map((sample, i) => [sample.time_s, floor[i][1] + own(sample)]);
    svg.append(shape("polygon", { class: "band", color: colourOf(id), points: points([...roof, ...floor.reverse()]) }));
    floor = roof;
  }
  const rates = samples.map((sample) => [sample.time_s, sample.link_bps / 1e6]);
  svg.append(shape("polyline", { class: "trace", points: points(rates) }));
  $("#link-now").textContent = `${rates.at(-1)[1].toFixed(1)} Mbit/s`;
}

function cardOf(viewer) {
  if (!cards.has(viewer.id)) {
    const card = $("#viewer").content.firstElementChild.cloneNode(true);
    const own = viewer.label === ownLabel;
    card.querySelector("h3").textContent = own ? "This page" : viewer.label || "Another player";
    card.style.color = colourOf(viewer.id);
    $("#viewers")[own ? "prepend" : "append"](card);
    cards.set(viewer.id, card);
  }
  return cards.get(viewer.id);
}

function drawViewer(viewer) {
  const card = cardOf(viewer);
  const stalled = viewer.stall_s ? `, stalled ${viewer.stall_s.toFixed(1)} s` : "";
  const figures = {
    quality: viewer.quality.toFixed(0),
    spread: `mean ${viewer.quality_mean.toFixed(0)} ± ${viewer.quality_std.toFixed(1)}`,
    bitrate: `${(viewer.bitrate_bps / 1000).toFixed(0)} kbit/s`,
    buffer: `buffer ${viewer.buffer_s.toFixed(0)} s${stalled}`,
  };
  for (const field of card.querySelectorAll("[data-show]")) field.textContent = figures[field.dataset.show];
  card.querySelector(".buffer i").style.width = `${Math.min(100, (100 * viewer.buffer_s) / FULL_BUFFER_S)}%`;

  const svg = card.querySelector("svg");
  const points = frame(svg, [0, 50, 100]);
  const past = samples.flatMap((sample) =>
    sample.viewers.filter((one) => one.id === viewer.id).map((one) => [sample.time_s, one.quality]),
  );
  svg.append(
    shape("polygon", { class: "shade", points: points([[past[0][0], 0], ...past, [past.at(-1)[0], 0]]) }),
    shape("polyline", { class: "trace", points: points(past) }),
  );
}

function draw() {
  if (!samples.length) return;
  const { viewers } = samples.at(-1);
  for (const id of colours.keys()) {
    const isIt = (viewer) => viewer.id === id;
    if (!viewers.some(isIt) && cards.has(id)) {
      cards.get(id).remove();
      cards.delete(id);
    }
    if (!samples.some((sample) => sample.viewers.some(isIt))) colours.delete(id);
  }
  viewers.forEach(cardOf); // all first, since each new card changes the others' height
  viewers.forEach(drawViewer);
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

function startPlayer() {
  const video = $("video");
  const player = dashjs.MediaPlayer().create();
  let rungs = []; // of the segments that have arrived, with their start times

  player.addResponseInterceptor(async (response) => {
    const request = response.request?.customData?.request;
    const rung = response.headers?.["steadycast-representation"];
    if (rung && request?.type === "MediaSegment") rungs.push({ start_s: request.startTime, rung: Number(rung) });
    return response;
  });
  player.on("error", (event) => notify(`dash.js: ${event.error.message}`));
  video.addEventListener("timeupdate", () => {
    const playing = rungs.findLast(({ start_s }) => start_s <= video.currentTime);
    $("#rung").hidden = !playing;
    if (playing) {
      $("#rung").textContent = `${setup.heights[playing.rung]}p, rung ${playing.rung + 1} of ${setup.heights.length}`;
    }
  });
  video.addEventListener("seeking", () => {
    rungs = rungs.filter(({ start_s }) => start_s >= (video.buffered.length ? video.buffered.start(0) - 1 : 0));
  });
  player.initialize(video, null, true);

  const buttons = setup.titles.map((title) => {
    const button = Object.assign(document.createElement("button"), { textContent: title.name });
    button.addEventListener("click", () => {
      for (const one of buttons) one.setAttribute("aria-pressed", one === button);
      const url = at(setup.stream_port, title.path);
      $("#stream-url").textContent = url;
      rungs = [];
      ownLabel = `browser-${Math.random().toString(36).slice(2, 6)}`;
      player.attachSource(`${url}?viewer=${ownLabel}`);
    });
    return button;
  });
  // Not the element's "ended", which never comes if dash.js is the first to notice the end.
  player.on("playbackEnded", () => setTimeout(() => $("[aria-pressed=true]").click()));
  $("#titles").append(...buttons);
  buttons[Math.floor((buttons.length - 1) / 2)].click();
}

$("#status-link").href = at(setup.admin_port, "/");
$("#metrics-link").href = at(setup.admin_port, "/metrics");
$("#stream-url").textContent = at(setup.stream_port, setup.titles[0].path);
addEventListener("resize", draw);
follow();

document.head.append(
  Object.assign(document.createElement("script"), {
    src: "dash.js",
    onload: startPlayer,
    onerror: () => notify("dash.js could not be loaded, by npm or from its public address. Use any other player."),
  }),
);
