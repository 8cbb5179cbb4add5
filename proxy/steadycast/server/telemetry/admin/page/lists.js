// The rows of the lists of groups and of titles.

import { badge, bar, beside, dot, html, name } from "./elements.js";
import { count, counted, percent, points, qoeTone, rate, sum } from "./figures.js";

const TREATMENT_TONES = { switch: "good", hint: "accent", observe: "faint", pass: "poor" };
const SOURCES = {
  table: ["var(--c2)", "Read from a quality table"],
  measured: ["var(--c0)", "Scored by the proxy"],
  model: ["var(--c4)", "Filled in from sizes and the measured segments"],
  prior: ["var(--faint)", "Guessed from bitrate, resolution and codec"],
};

export const BASES = {
  found: { word: "found", why: "These viewers' round trips rise and fall together, so they share a queue. Their rungs are chosen jointly." },
  given: { word: "given", why: "The setting groups.by says that these viewers share a link. Their rungs are chosen jointly." },
  alone: { word: "each alone", why: "Nothing shows that these viewers share a link, so each has its own price and none is held for another." },
};

export function groupItem(group, chosen) {
  const trouble = group.stalled ? `${count(group.stalled)} stalled` : group.overloaded && "overloaded";
  return html("li", {}, html("a", { href: `#${new URLSearchParams({ group: group.name })}`, "aria-current": chosen ? "true" : null },
    name(group.name),
    html("b", { class: qoeTone(group.qoe), title: "QoE" }, points(group.qoe, 0)),
    html("small", {}, `${count(group.watching)} watching · ${BASES[group.basis].word} · ${group.policy}`),
    trouble ? html("small", { class: "bad" }, trouble) : html("small", {}, "QoE")));
}

export const sourceLegend = () =>
  Object.entries(SOURCES).map(([source, [colour, title]]) => html("span", { title }, dot(colour), source));

function curves(counts) {
  const total = sum(Object.values(counts));
  if (!total) return html("span", { class: "faint" }, "none");
  const found = Object.keys(SOURCES).filter((source) => counts[source]);
  const share = (source) => (counts[source] < total / 100 ? "<1%" : percent(counts[source] / total));
  return beside(
    bar(found.map((source) => [counts[source] / total, SOURCES[source][0]]), counted(total, "segment")),
    html("span", { class: "faint" }, found.map((source) => `${share(source)} ${source}`).join(", ")));
}

const stopped = (what, headers) =>
  headers.length ? html("div", { class: "poor", title: "If it grants nothing, name it in credentials.harmless_headers or harmless_cookies" },
    `${what}, because of the header ${headers.join(", ")}`) : null;

export function titleRow(title, origin) {
  const top = title.rungs.at(-1);
  const path = title.mpd.startsWith(`${origin}/`) ? title.mpd.slice(origin.length) : title.mpd;
  return html("tr", {},
    html("td", {}, beside(name(path), title.set && html("small", { title: "Period and adaptation set" }, title.set), title.live && badge("live", "accent"))),
    html("td", {}, badge(title.treatment, TREATMENT_TONES[title.treatment])),
    html("td", { class: "prose" }, title.reason, stopped("Not cached", title.not_cached_for), stopped("Not measured", title.not_measured_for)),
    html("td", {}, top && `${counted(title.rungs.length, "rung")}, to ${top.height ? `${top.height}p at ` : ""}${rate(top.bitrate_bps)}`),
    html("td", {}, curves(title.curves)));
}
