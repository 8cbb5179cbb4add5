// One group: its link, a page of its viewers, and their charts.

import { Chart, remember, WINDOW_S } from "./charts.js";
import { badge, bar, beside, dot, fact, html, name, numberCell, update } from "./elements.js";
import { count, counted, percent, points, qoeTone, rate, seconds } from "./figures.js";
import { BASES } from "./lists.js";
import { policyBadge } from "./overview.js";

export const VIEWERS_SHOWN = 8; // as many as there are colours that can be told apart
export const VIEWERS_FOLLOWED = 40; // so that one who moves up onto the page already has a line

const AXES = {
  quality: { top: 100, write: points },
  buffer_s: { write: seconds },
  throughput_bps: { unit: 1e6, write: rate },
};
const REASONS = {
  start: "Kept small, for a quick start",
  price: "A better rung was not worth its link time",
  steady: "A better rung would stray from its mean, or is not worth a change",
  best: "No rung that it may have is better",
  buffer: "A better rung might outlast the buffer",
  floor: "Raised to the least quality allowed",
  hold: "Held back for viewers with emptier buffers",
};
const STATE_TONES = { starting: "accent", stalled: "bad", idle: "faint" };
const LOW_BUFFER_S = 3;
const USUAL_CEILING_S = 30;

const labelOf = (viewer) => viewer.label || viewer.id.slice(0, 8);

function why({ mode, decision }) {
  if (mode === "observed") return [html("span", { class: "faint" }, "The player chose for itself")];
  if (!decision) return [];
  const reason = REASONS[decision.reason] ?? decision.reason;
  const inputs = [
    `VMAF ${points(decision.quality, 0)} (${decision.source})`,
    ...(decision.mean ? [`mean ${points(decision.mean, 0)}`] : []),
    `price ${points(decision.price, 0)}`,
    `buffer ${seconds(decision.buffer_s, 0)}`,
  ];
  return [mode === "hinted" && `Hinted rung ${decision.rung + 1}. `, html("span", { "data-reason": decision.reason }, reason), html("small", {}, inputs.join(" · "))];
}

// A steered viewer's last decision may still be on its way, and it is that rung that `why` explains.
function lastRung(viewer, colour) {
  const { rung, representation } = (viewer.mode === "steered" && viewer.decision) || viewer;
  const { rungs } = viewer;
  if (!representation) return null;
  const steps = Array.from({ length: rungs }, (_, at) =>
    html("i", { style: { height: `${25 + (75 * (at + 1)) / rungs}%`, "--colour": at <= rung ? colour : "var(--line)" } }));
  return beside(
    html("span", { class: "rungs", title: `Rung ${rung + 1} of ${rungs}: Representation ${representation.id}` }, steps),
    html("div", {}, representation.height ? `${representation.height}p` : `${rung + 1} of ${rungs}`, html("small", {}, rate(representation.bitrate_bps))));
}

function viewerRow(viewer, colour) {
  const scored = (value) => (viewer.segments ? value : null);
  const fill = Math.min(viewer.buffer_s / (viewer.buffer_ceiling_s ?? USUAL_CEILING_S), 1);
  return html("tr", { "data-id": viewer.id },
    html("td", {}, beside(
      dot(colour),
      html("div", { title: viewer.id }, name(labelOf(viewer)), name(viewer.mpd, "small")),
      viewer.state in STATE_TONES && badge(viewer.state, STATE_TONES[viewer.state]))),
    numberCell(html("b", { class: qoeTone(scored(viewer.qoe)) }, points(scored(viewer.qoe)))),
    numberCell(points(scored(viewer.quality_mean)), html("small", {}, `± ${points(scored(viewer.quality_std))}`)),
    html("td", {}, beside(
      bar([[fill, viewer.buffer_s < LOW_BUFFER_S ? "var(--bad)" : "var(--faint)"]]),
      (viewer.buffer_reported ? "" : "~") + seconds(viewer.buffer_s, 0))),
    viewer.stalls
      ? numberCell(html("span", { class: "bad" }, seconds(viewer.stall_s)), html("small", {}, counted(viewer.stalls, "stall")))
      : numberCell(html("span", { class: "faint" }, "never")),
    html("td", {}, lastRung(viewer, colour)),
    html("td", { class: "prose" }, why(viewer)));
}

export class GroupView {
  #name = null;
  #now_s = 0;
  #means = [];
  #histories = new Map(); // by viewer: [time_s, its figures or null]
  #colours = new Map(); // by viewer on the page, which keeps its colour while it stays there
  #shown = [];
  #pointed = null;

  constructor(section) {
    this.body = section.querySelector("tbody");
    this.charts = [...section.querySelectorAll("figure")].map((one) => [one.dataset.figure, new Chart(one, AXES[one.dataset.figure])]);
    const point = (id) => { this.#pointed = id; this.#draw(); };
    this.body.addEventListener("pointerover", (event) => point(event.target.closest("tr")?.dataset.id));
    this.body.addEventListener("pointerleave", () => point(null));
  }

  // `answer` is null once the group has no viewer left.
  show(now_s, groupName, answer) {
    if (groupName !== this.#name) [this.#name, this.#means, this.#histories] = [groupName, [], new Map()];
    const { group, viewers } = answer ?? { group: null, viewers: [] };
    this.#now_s = now_s;
    this.#shown = viewers.slice(0, VIEWERS_SHOWN);
    this.#record(group, viewers);
    this.#dealColours();
    update(document.querySelector("#group-name"), [new Text(groupName)]);
    update(document.querySelector("#group-badges"), group
      ? [policyBadge(group.policy), ...(group.overloaded ? [badge("link overloaded", "bad")] : [])]
      : [badge("no viewers", "faint")]);
    update(document.querySelector("#group-basis"), group ? [new Text(BASES[group.basis].why)] : []);
    update(document.querySelector("#group-facts"), group ? [
      fact("Watching", count(group.watching)),
      ...(group.agreement === null ? [] : [fact("Agreement", points(group.agreement, 2), "How closely the round trips move together: 1 is exactly")]),
      fact("Price", points(group.price, 0), "What all of the link's time is worth, in VMAF points"),
      ...(group.basis === "alone" ? [] : [fact("Link use", percent(group.link_use), "Share of recent time with a transfer on the link")]),
      fact("Peak rate", rate(group.peak_bps || null), "What a typical viewer would get alone on the link"),
      fact("Fairness", points(group.fairness, 2), "Jain's index of the viewers' mean qualities: 1 is equal"),
    ] : []);
    update(this.body, this.#shown.map((viewer) => viewerRow(viewer, this.#colours.get(viewer.id))));
    this.#draw();
  }

  #record(group, viewers) {
    remember(this.#means, this.#now_s, group);
    for (const viewer of viewers) {
      if (!this.#histories.has(viewer.id)) this.#histories.set(viewer.id, []);
      remember(this.#histories.get(viewer.id), this.#now_s, viewer.segments && viewer.state !== "idle" ? viewer : null);
    }
    for (const [id, history] of this.#histories) if (history.at(-1)[0] < this.#now_s - WINDOW_S) this.#histories.delete(id);
  }

  #dealColours() {
    const kept = new Map([...this.#colours].filter(([id]) => this.#shown.some((viewer) => viewer.id === id)));
    const free = Array.from({ length: VIEWERS_SHOWN }, (_, at) => `var(--c${at})`).filter((one) => ![...kept.values()].includes(one));
    this.#colours = new Map(this.#shown.map(({ id }) => [id, kept.get(id) ?? free.shift()]));
  }

  #draw() {
    const singled = this.#colours.has(this.#pointed);
    for (const [figure, chart] of this.charts) {
      const pointsOf = (history) => history.map(([time_s, figures]) => [time_s, figures?.[figure] ?? null]);
      const lines = this.#shown.map((viewer) => ({
        label: labelOf(viewer),
        colour: this.#colours.get(viewer.id),
        points: pointsOf(this.#histories.get(viewer.id)),
        kind: singled && viewer.id !== this.#pointed ? "dim" : null,
      }));
      chart.show(this.#now_s, [...lines, { label: "group mean", colour: "var(--ink)", points: pointsOf(this.#means), kind: "mean" }]);
    }
  }
}
