// Numbers, times and names as people read them.

const UNITS = new Map([
  ["flow", "veh/h"], ["speed", "km/h"], ["density", "veh/km"], ["queue", "vehicles"],
  ["capacity", "veh/h"], ["intake", "veh/h"],
]);
const TICK_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
const LONG_STEPS_S = [2, 7, 30, 365, 36500].map((days) => days * 86400);
export const TIME_STEPS_S = [...TICK_STEPS_S, ...LONG_STEPS_S];

export const quantityOf = (variable) => variable.split(":")[0];
export const linkOf = (variable) => variable.slice(variable.indexOf(":") + 1);
export const unitOf = (variable) => UNITS.get(quantityOf(variable)) ?? "";
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(100 * share)}%`;

export function number(value) {
  if (value == null) return "–";
  const digits = Math.abs(value) < 1 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: +(Math.abs(value) < 100) };
  return value.toLocaleString("en-US", digits);
}

export const amount = (value, variable) => (value == null ? "no data" : `${number(value)} ${unitOf(variable)}`.trim());

export function duration(seconds) {
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  const [big, unit, small, part] =
    whole < 3600 ? [whole / 60, "min", whole % 60, "s"] : [whole / 3600, "h", Math.floor(whole / 60) % 60, "min"];
  return `${Math.floor(big)} ${unit}${small ? ` ${small} ${part}` : ""}`;
}

export const nameRange = (names) =>
  names.length < 3 ? names.join(" and ") : `${names[0]} … ${names.at(-1)} (${names.length})`;

/** Returns a formatter of world seconds: the time of day where the world has an origin, else the time elapsed. */
export function clockOf(origin) {
  const two = (n) => String(n).padStart(2, "0");
  const zero = origin && Date.parse(`${origin.slice(0, 19)}Z`);
  return (time, { seconds = false, day = false } = {}) => {
    const date = origin && new Date(zero + 1000 * time);
    if (date && !Number.isNaN(date.getTime())) {
      const named = date.toLocaleDateString("en-GB", { weekday: "short", day: "numeric", timeZone: "UTC" });
      return (day ? `${named} ` : "") + date.toISOString().split("T")[1].slice(0, seconds ? 8 : 5);
    }
    const whole = Math.floor(Math.abs(time));
    const text = `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}${seconds ? `:${two(whole % 60)}` : ""}`;
    return time < 0 ? `−${text}` : text;
  };
}

export const tickStyle = (step) => ({ seconds: step < 60, day: step >= 10800 });

/** Round times between two, at least 80 pixels apart, each with its label. */
export function timeTicks(from, to, pixels, clock) {
  const step = TIME_STEPS_S.find((seconds) => (seconds * pixels) / (to - from) >= 80) ?? to - from;
  const first = Math.ceil(from / step);
  const times = Array.from({ length: Math.floor(to / step) - first + 1 }, (_, i) => (first + i) * step);
  return times.map((time) => [time, clock(time, tickStyle(step))]);
}
