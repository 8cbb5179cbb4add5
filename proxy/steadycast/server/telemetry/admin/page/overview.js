// The figures for all viewers, the comparison of policies, and the proxy's own health.

import { remember, sparkline, WINDOW_S } from "./charts.js";
import { badge, fact, html, numberCell, update } from "./elements.js";
import { age, count, counted, percent, points, qoeTone, rate, seconds, sum, tone } from "./figures.js";

const QOE = "A viewer's mean VMAF, less its standard deviation, less twice the per cent of time stalled";

function tilesOf(status) {
  const policies = Object.values(status.policies);
  const total = (read) => sum(policies.map(read));
  const watching = total((one) => one.watching);
  const mean = (figure) => (watching ? total((one) => one.watching * one[figure]) / watching : null);
  const [stalled, starts] = [total((one) => one.stalled), total((one) => one.totals.starts)];
  const stallShare = watching ? mean("stall_percent") / 100 : null;
  const startup_s = starts ? total((one) => one.totals.startup_s) / starts : null;
  return [
    { title: "Watching", value: watching, write: count, note: `in ${counted(total((one) => one.groups), "group")}`,
      help: "Viewers who are playing or stalled. Those who paused, finished or left count in no mean" },
    { title: "QoE", value: mean("qoe"), write: points, tone: qoeTone(mean("qoe")), help: QOE,
      note: `fairness ${points(mean("fairness"), 2)}` },
    { title: "Picture quality", value: mean("quality"), write: points, tone: tone(mean("quality"), 70, 50),
      note: `VMAF, at ${rate(mean("bitrate_bps"))}`, help: "The mean over each viewer's latest segment" },
    { title: "Variability", value: mean("quality_std"), write: points, tone: tone(mean("quality_std"), 10, 15),
      note: "deviation of VMAF", help: "The standard deviation over a viewer's session. Less is steadier" },
    { title: "Time stalled", value: stallShare, write: (share) => percent(share, 2), tone: tone(stallShare, 0.005, 0.02),
      note: `${stalled ? count(stalled) : "nobody"} waiting now`, help: "The mean share of a viewer's session" },
    { title: "Start-up", value: startup_s, write: seconds, tone: tone(startup_s, 3, 6),
      note: `mean of ${counted(starts, "start")}`, help: "From the first request for a segment to its delivery" },
  ];
}

function policyRow([policy, one]) {
  const figures = [
    count(one.groups), count(one.watching), html("b", {}, points(one.qoe)), points(one.quality_mean),
    points(one.quality_std), percent(one.stall_percent / 100, 2), points(one.fairness, 2),
    rate(one.bitrate_bps), rate(one.throughput_bps),
  ];
  return html("tr", {}, html("td", {}, policyBadge(policy)), figures.map((figure) => numberCell(figure)));
}

export const policyBadge = (policy) => badge(policy, policy === "observe" ? "faint" : "accent");

// `before` is an earlier status of the same process, or none, which stands for its start.
function healthFacts(now, before) {
  const grown = (read) => read(now.totals) - (before ? read(before.totals) : 0);
  const of = (table, names) => grown((totals) => sum((names ?? Object.keys(totals[table])).map((key) => totals[table][key] ?? 0)));
  const span_s = now.uptime_s - (before?.uptime_s ?? 0);
  const lately = `Over the last ${age(span_s)}`;
  const errors = of("origin_requests", ["5xx", "timeout", "unreachable", "broken"]);
  const causes = Object.keys(now.totals.fallbacks).filter((cause) => of("fallbacks", [cause]));
  const stops = now.totals.credential_stops.filter(({ stops, header }) =>
    grown((totals) => totals.credential_stops.find((one) => one.stops === stops && one.header === header)?.count ?? 0));
  const stoppers = (what) => stops.filter((one) => one.stops === what).map((one) => one.header).join(", ");
  const lag_s = grown((totals) => totals.loop_lag_s) / grown((totals) => totals.ticks);
  return [
    fact("Sending", rate((8 * grown((totals) => totals.sent_bytes)) / span_s), lately),
    fact("Cache hits", percent(of("cache_lookups", ["hit", "joined"]) / of("cache_lookups")), lately),
    ...["caching", "measuring"].filter(stoppers).map((what) => fact(`Credentials stop ${what}`, stoppers(what), lately, "poor")),
    fact("Origin errors", count(errors), lately, errors ? "bad" : null),
    fact("Fallbacks", count(of("fallbacks")) + (causes.length ? ` (${causes.join(", ")})` : ""), lately, causes.length ? "poor" : null),
    fact("Loop lag", `${points(1000 * lag_s)} ms`, `${lately}, on average`, tone(lag_s, 0.02, 0.05)),
    fact("Segments measured", count(now.totals.measured_segments), "Since the start"),
  ];
}

function warnings({ hop, reloads }) {
  return [
    hop?.advice,
    reloads.error && `The last reload failed, so the old settings are in force: ${reloads.error}`,
    reloads.need_restart.length && `Not changed until a restart: ${reloads.need_restart.join(", ")}`,
  ].filter(Boolean).map((text) => html("p", { class: "notice warning" }, text));
}

export class Overview {
  #histories = new Map();
  #statuses = [];

  show(now_s, status) {
    const about = [status.origin, status.policy, `version ${status.version}`, `up ${age(status.uptime_s)}`];
    update(document.querySelector("#about"), [new Text([...about, ...(status.draining ? ["draining"] : [])].join(" · "))]);
    update(document.querySelector("#warnings"), warnings(status));
    update(document.querySelector("#tiles"), tilesOf(status).map((tile) => this.#tile(now_s, tile)));

    const compared = Object.entries(status.policies).filter(([, one]) => one.watching);
    document.querySelector("#policies").hidden = compared.length < 2;
    update(document.querySelector("#policies tbody"), compared.map(policyRow));

    this.#statuses = this.#statuses.filter(({ uptime_s }) => uptime_s < status.uptime_s && uptime_s > status.uptime_s - WINDOW_S);
    update(document.querySelector("#health dl"), healthFacts(status, status.uptime_s > WINDOW_S ? this.#statuses[0] : null));
    this.#statuses.push(status);
  }

  #tile(now_s, { title, value, write, tone, note, help }) {
    const history = this.#histories.get(title) ?? [];
    this.#histories.set(title, history);
    remember(history, now_s, value);
    return html("div", { class: "card tile", title: help },
      html("h2", {}, title), html("b", { class: tone }, write(value)), html("small", {}, note), sparkline(history));
  }
}
