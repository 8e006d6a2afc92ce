// Elements, numbers and times. Text only ever enters the page as a text node.

const byId = (id) => document.getElementById(id);
const known = (value) => value !== undefined && value !== null;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (known(value)) node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter((child) => known(child) && child !== false));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);

const button = (act, label, attributes = {}) => html("button", { type: "button", "data-act": act, ...attributes }, label);
const notice = (text) => html("p", { class: "notice" }, text);

// Changes only what differs, so that a refresh keeps the focus, the selection and a click under way.
function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? purpose(document.activeElement) : null;
  patch(parent, html("div", {}, ...children));
  if (focused && purpose(document.activeElement) !== focused) {
    [...parent.querySelectorAll("a, button")].find((one) => purpose(one) === focused)?.focus({ preventScroll: true });
  }
}

// What a link or a button does. It never changes under the reader's finger: another takes its place.
const purpose = (node) => node.getAttribute?.("data-act") ?? node.getAttribute?.("href");

function patch(parent, wanted) {
  const [olds, news] = [[...parent.childNodes], [...wanted.childNodes]];
  news.forEach((node, at) => {
    const old = olds[at];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || purpose(old) !== purpose(node)) old.replaceWith(node);
    else if (!old.attributes) old.nodeValue !== node.nodeValue && (old.nodeValue = node.nodeValue);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, node);
    }
  });
  olds.slice(news.length).forEach((old) => old.remove());
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const extent = (numbers) => numbers.reduce(([low, high], one) => [Math.min(low, one), Math.max(high, one)], [Infinity, -Infinity]);
const median = (numbers) => [...numbers].sort((one, other) => one - other)[numbers.length >> 1];
const nearest = (list, at, place) => list.reduce((best, one) => (Math.abs(place(one) - at) < Math.abs(place(best) - at) ? one : best), list[0]);

const whole = (number) => Math.round(number).toLocaleString("en");
const short = (number) =>
  Math.abs(number) < 1e5 ? whole(number) : number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const count = (number, one, many = `${one}s`) => `${whole(number)} ${number === 1 ? one : many}`;
const percent = (share) => (share > 0 && share < 1e-4 ? "<0.01%" : `${Number((100 * share).toPrecision(2))}%`);

function figure(number, digits = 3) {
  const size = Math.abs(number);
  if (size !== 0 && (size < 1e-4 || size >= 1e15)) {
    // A minus sign, since a line may break at a hyphen.
    return number.toExponential(digits - 1).replace(/\.?0*e/, "e").replace("e-", "e−");
  }
  return size >= 10 ** digits ? whole(number) : number.toLocaleString("en", { maximumSignificantDigits: digits });
}

// Numbers with enough digits to tell them all apart.
function apart(numbers, least = 3) {
  const told = (digits) => numbers.map((number) => figure(number, digits));
  let digits = least;
  while (digits < 12 && new Set(told(digits)).size < new Set(numbers).size) digits += 1;
  return told(digits);
}

const timeFormat = (options) => new Intl.DateTimeFormat("en-GB", options).format;
const DAY = { day: "numeric", month: "short" };
const MINUTE = { hour: "2-digit", minute: "2-digit" };
const clockTime = timeFormat({ ...MINUTE, second: "2-digit" });
const hourAndMinute = timeFormat(MINUTE);
const dayAndMonth = timeFormat(DAY);
const dayAndTime = timeFormat({ ...DAY, ...MINUTE });
const date = timeFormat({ ...DAY, year: "numeric" });
const fullTime = (millis) => `${date(millis)}, ${clockTime(millis)}`;

function lasting(millis) {
  const units = [["d", 864e5], ["h", 36e5], ["min", 6e4], ["s", 1e3], ["ms", 1]];
  const [name, size] = units.find(([, unit]) => millis >= 2 * unit || millis === unit) ?? units.at(-1);
  return `${whole(millis / size)} ${name}`;
}

const shortTime = (millis) => (new Date(millis).getFullYear() === new Date().getFullYear() ? dayAndTime(millis) : `${date(millis)}, ${hourAndMinute(millis)}`);
const zone = new Intl.DateTimeFormat().resolvedOptions().timeZone;
const keyName = (key) => key || "(empty key)";
