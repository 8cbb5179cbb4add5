// Writes figures. One that is not known is a dash.

const NONE = "–";
const known = (write) => (value, ...rest) => (Number.isFinite(value) ? write(value, ...rest) : NONE);

export const count = known((value) => value.toLocaleString("en"));
export const points = known((value, digits = 1) => value.toFixed(digits).replace("-", "−"));
export const percent = known((share, digits = 0) => `${(100 * share).toFixed(digits)}%`);
export const seconds = known((value, digits = 1) => `${value.toFixed(digits)} s`);
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const rate = known((bps) => {
  const [size, unit] = bps >= 1e9 ? [1e9, "G"] : bps >= 1e6 ? [1e6, "M"] : [1e3, "k"];
  return `${(bps / size).toFixed(unit === "k" || bps >= 100 * size ? 0 : 1)} ${unit}bit/s`;
});

export function age(time_s) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => time_s >= 2 * size) ?? [1, "s"];
  return `${Math.floor(time_s / size)} ${unit}`;
}

// The class for a figure that turns poor at one value and bad at another. The dashboards use the same ones.
export function tone(value, poor, bad) {
  if (!Number.isFinite(value)) return null;
  const sign = Math.sign(bad - poor);
  return sign * value >= sign * bad ? "bad" : sign * value >= sign * poor ? "poor" : null;
}

export const qoeTone = (qoe) => tone(qoe, 60, 40);
export const sum = (values) => values.reduce((total, value) => total + value, 0);
