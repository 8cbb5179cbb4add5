// Line charts of the last two minutes. A point is [time_s, value], and a null value is a gap.

import { dot, html, name, svg, update } from "./elements.js";

export const WINDOW_S = 120;
const SPAN_STEP_S = 10; // a page that has just opened shows less, so that its lines fill the chart
const GAP_S = 15; // above the slowest polling: a longer silence is not drawn across
const MARGIN = { left: 32, right: 4, top: 12, bottom: 20 };

export function remember(history, time_s, value) {
  history.push([time_s, value]);
  while (history[0][0] < time_s - WINDOW_S) history.shift();
}

function trace(points, x, y) {
  let last_s = -Infinity;
  return points.map(([time_s, value]) => {
    const joined = time_s - last_s <= GAP_S;
    last_s = value == null ? -Infinity : time_s;
    if (value == null) return "";
    const place = `${x(time_s).toFixed(1)} ${y(value).toFixed(1)}`;
    return joined ? `L${place}` : `M${place}h0`;
  }).join("");
}

function spanOf(now_s, since_s) {
  return Math.min(SPAN_STEP_S * Math.max(Math.ceil((now_s - since_s) / SPAN_STEP_S), 2), WINDOW_S);
}

function roundTicks(low, high) {
  const least = (high - low) / 5;
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, at) => Number(((first + at) * step).toPrecision(6)));
}

export function sparkline(history) {
  const points = history.filter(([, value]) => value != null);
  const box = { viewBox: "0 0 100 30", preserveAspectRatio: "none", "aria-hidden": "true" };
  if (points.length < 2) return svg("svg", box);
  const [first_s, last_s] = [points[0][0], points.at(-1)[0]];
  const values = points.map(([, value]) => value);
  const high = Math.max(...values);
  const low = Math.min(...values, 0.75 * high); // so that a steady figure looks steady
  const line = points.map(([time_s, value]) =>
    `${(100 * (time_s - first_s)) / (last_s - first_s)} ${25 - (22 * (value - low)) / (high - low || 1)}`).join("L");
  return svg("svg", box, svg("path", { class: "area", d: `M${line}V30H0z` }), svg("path", { d: `M${line}` }));
}

export class Chart {
  #lines = [];
  #now_s = 0;
  #pointer = null;

  // `unit` divides values for the axis. With a `top`, the axis ends there and need not start at 0.
  constructor(figure, { unit = 1, top = null, write }) {
    Object.assign(this, { unit, top, write });
    this.plot = svg("svg", { role: "img", "aria-label": figure.textContent });
    this.tip = html("div", { class: "tip", hidden: "" });
    figure.append(this.plot, this.tip);
    const point = (at) => { this.#pointer = at; this.#draw(); };
    this.plot.addEventListener("pointermove", (event) => point(event.clientX - this.plot.getBoundingClientRect().left));
    this.plot.addEventListener("pointerleave", () => point(null));
    new ResizeObserver(() => this.#draw()).observe(figure);
  }

  // A line is {label, colour, points, kind}, where kind is its class.
  show(now_s, lines) {
    [this.#now_s, this.#lines] = [now_s, lines];
    this.#draw();
  }

  #draw() {
    const { width, height } = this.plot.getBoundingClientRect();
    if (!width) return;
    const points = this.#lines.flatMap((line) => line.points).filter(([, value]) => value != null);
    const values = points.map(([, value]) => value / this.unit);
    const ticks = this.top
      ? roundTicks(Math.min(...values, this.top / 2), this.top)
      : roundTicks(0, Math.max(...values, 0) || 1);
    const span_s = spanOf(this.#now_s, Math.min(...points.map(([time_s]) => time_s)));
    const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
    const x = (time_s) => right - ((right - left) * (this.#now_s - time_s)) / span_s;
    const y = (value) => bottom - ((bottom - MARGIN.top) * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
    const label = (text, at, anchor) => svg("text", { x: at, y: height - 3, "text-anchor": anchor }, text);
    const pointed = this.#pointer !== null && this.#pointer >= left && this.#pointer <= right;
    this.plot.replaceChildren(
      ...ticks.flatMap((tick) => [
        svg("line", { x1: left, x2: right, y1: y(tick), y2: y(tick) }),
        svg("text", { x: left - 7, y: y(tick) + 4, "text-anchor": "end" }, String(tick)),
      ]),
      label(`−${span_s} s`, left, "start"),
      label(`−${span_s / 2} s`, (left + right) / 2, "middle"),
      label("now", right, "end"),
      ...this.#lines.map((line) => svg("path", {
        class: line.kind,
        style: { "--colour": line.colour },
        d: trace(line.points, x, (value) => y(value / this.unit)),
      })),
      ...(pointed ? [svg("line", { class: "cursor", x1: this.#pointer, x2: this.#pointer, y1: MARGIN.top, y2: bottom })] : []),
    );
    this.#explain(pointed ? this.#now_s - (span_s * (right - this.#pointer)) / (right - left) : NaN, width);
  }

  #explain(time_s, width) {
    const found = this.#lines
      .map((line) => [line, line.points.findLast(([at_s]) => at_s <= time_s && at_s > time_s - GAP_S)?.[1]])
      .filter(([, value]) => value != null)
      .sort((one, other) => other[1] - one[1]);
    this.tip.hidden = !found.length;
    update(this.tip, found.flatMap(([line, value]) => [dot(line.colour), name(line.label), html("b", {}, this.write(value))]));
    const onLeft = this.#pointer > width / 2;
    this.tip.style.left = onLeft ? "" : `${this.#pointer + 12}px`;
    this.tip.style.right = onLeft ? `${width - this.#pointer + 12}px` : "";
  }
}
