// Numbers, times and names as people read them.

const UNITS = new Map([
  ["flow", "veh/h"],
  ["speed", "km/h"],
  ["density", "veh/km"],
  ["queue", "vehicles"],
  ["capacity", "veh/h"],
  ["intake", "veh/h"],
]);
const TICK_STEPS_S = [
  1,
  2,
  5,
  10,
  15,
  30,
  ...[1, 2, 5, 10, 15, 20, 30].map((minutes) => 60 * minutes),
  ...[1, 2, 3, 6, 12, 24, 48, 168].map((hours) => 3600 * hours),
];

export const quantityOf = (variable) => variable.split(":")[0];
export const linkOf = (variable) => variable.slice(variable.indexOf(":") + 1);
export const unitOf = (variable) => UNITS.get(quantityOf(variable)) ?? "";
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(100 * share)}%`;

export function number(value) {
  if (value == null) return "–";
  const digits =
    Math.abs(value) < 1 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: +(Math.abs(value) < 100) };
  return value.toLocaleString("en-US", digits);
}

export const amount = (value, variable) => (value == null ? "no data" : `${number(value)} ${unitOf(variable)}`.trim());

export function duration(seconds) {
  const whole = Math.round(seconds);
  const unbroken = (...words) => words.join("\u00a0");
  if (whole < 60) return unbroken(whole, "s");
  const [big, unit, small, part] =
    whole < 3600 ? [whole / 60, "min", whole % 60, "s"] : [whole / 3600, "h", Math.floor(whole / 60) % 60, "min"];
  return unbroken(Math.floor(big), unit, ...(small ? [small, part] : []));
}

export const nameRange = (names) =>
  names.length < 3 ? names.join(" and ") : `${names[0]} … ${names.at(-1)} (${names.length})`;

/** Returns a formatter of world seconds: the time of day where the world has an origin, else the time elapsed. */
export function clockOf(origin, timeZone) {
  if (origin && timeZone) return localClock(Date.parse(origin), timeZone);
  const two = (n) => String(n).padStart(2, "0");
  const zero = origin && Date.parse(`${origin.slice(0, 19)}Z`);
  return (time, { seconds = false, day = false } = {}) => {
    const date = origin && new Date(zero + 1000 * time);
    if (date && !Number.isNaN(date.getTime())) {
      const named = date.toLocaleDateString("en-GB", { weekday: "short", day: "numeric", timeZone: "UTC" });
      return (
        (day ? `${named} ` : "") +
        date
          .toISOString()
          .split("T")[1]
          .slice(0, seconds ? 8 : 5)
      );
    }
    const whole = Math.floor(Math.abs(time));
    const text = `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}${seconds ? `:${two(whole % 60)}` : ""}`;
    return time < 0 ? `−${text}` : text;
  };
}

/** The time of day in a zone, whose clocks may change. Its `zone(time)` gives a name such as CEST. */
function localClock(zero, timeZone) {
  const format = (options) => new Intl.DateTimeFormat("en-GB", { timeZone, ...options });
  const [hours, days, zones] = [
    { timeStyle: "medium" },
    { weekday: "short", day: "numeric" },
    { timeZoneName: "short" },
  ].map(format);
  const date = (time) => new Date(clamp(zero + 1000 * time, -8.64e15, 8.64e15));
  const clock = (time, { seconds = false, day = false } = {}) =>
    (day ? `${days.format(date(time))} ` : "") + hours.format(date(time)).slice(0, seconds ? 8 : 5);
  clock.zone = (time) => zones.formatToParts(date(time)).at(-1).value;
  return clock;
}

/** Round times between two, as many as have room, each with its label. */
export function timeTicks(from, to, pixels, clock) {
  const label = (time, step) => clock(time, { seconds: step < 60, day: step >= 3 * 3600 });
  const roomy = (step) => (step * pixels) / (to - from) >= Math.max(7 * label(to, step).length + 16, pixels / 10);
  const step = TICK_STEPS_S.find(roomy) ?? ((to - from) / 3 || 1);
  const first = Math.ceil(from / step);
  const times = Array.from({ length: Math.floor(to / step) - first + 1 }, (_, i) => (first + i) * step);
  return times.map((time) => [time, label(time, step)]);
}
