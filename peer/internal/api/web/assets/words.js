// Puts numbers and times into words.

import { html } from "./dom.js";

// Ages go by the peer's clock, which the browser's need not agree with.
let skew = 0;
export const setClock = (now) => (skew = new Date(now) - Date.now());

export const number = (n) => n.toLocaleString("en");

export const plural = (n, word) => `${number(n)} ${word}${n === 1 ? "" : "s"}`;

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export function bytes(n) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
  let unit = 0;
  for (; n >= 999.5; unit++) n /= 1000;
  return `${n.toFixed(unit > 0 && n < 9.95 ? 1 : 0)}\u00a0${units[unit]}`;
}

const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export const date = (time) => (Number.isNaN(+new Date(time)) ? "" : calendar.format(new Date(time)));

function distance(time) {
  const seconds = (Date.now() + skew - new Date(time)) / 1000;
  const span = Math.abs(seconds);
  if (span < 5) return "just now";
  const [size, unit] = span < 60 ? [1, "second"] : span < 7200 ? [60, "minute"] : span < 172800 ? [3600, "hour"] : [86400, "day"];
  const text = plural(Math.floor(span / size), unit);
  return seconds > 0 ? `${text} ago` : `in ${text}`;
}

export const when = (time) => html("time", { datetime: time, title: date(time) }, distance(time));

export const degree = (text) => (text.includes("+") ? `${text} shards` : text === "1" ? "1 copy" : `${text} copies`);
