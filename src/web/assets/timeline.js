// Moving along the axis that a view's charts share: by buttons, keys, mouse and touch alike.

const LEAST_DRAG_PIXELS = 12;
const FEWEST_STOPS = 4;

// `x` is the axis, `whole` the most that it can show, and `stops` the [position, name] of what can be chosen, in order.
const timeline = { x: null, whole: [0, 0], stops: [], chosen: null, parameter: null, hovered: null, pointers: new Map() };

const TOOLS = [
  ["previous", "‹", "Previous point (←)"], ["next", "›", "Next point (→)"], ["zoom-in", "+", "Zoom in (+)"], ["zoom-out", "−", "Zoom out (−)"],
  ["earlier", "«", "Earlier (Shift ←)"], ["later", "»", "Later (Shift →)"], ["reset", "Reset", "Reset the zoom (0)"],
];
const KEYS = { ArrowLeft: "previous", ArrowRight: "next", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "reset" };
const SHIFTED_KEYS = { ArrowLeft: "earlier", ArrowRight: "later" };

// The range in the address, if it has one.
function zoomedRange(noun) {
  const range = (noun ? ["from", "to"] : ["since", "until"]).map(numberIn);
  return range.every(known) && range[0] <= range[1] ? range : null;
}

function toolbar({ from, to, noun }) {
  const until = date(from) === date(to) ? clockTime : fullTime;
  return html("div", { class: "toolbar" },
    html("div", { role: "toolbar", "aria-label": "Move and zoom" }, TOOLS.map(([act, sign, name]) => button(act, sign, { "aria-label": name, title: name }))),
    html("small", { class: "range" }, noun ? `Events ${whole(from)} to ${whole(to)}` : `${fullTime(from)} to ${until(to)}, ${zone}`));
}

function drawOnCharts(selector, pathFor) {
  for (const path of document.querySelectorAll(`.view:not([hidden]) ${selector}`)) path.setAttribute("d", pathFor(path.ownerSVGElement.dataset.plotHeight));
}

function showCursor(at) {
  const { x } = timeline;
  drawOnCharts(".cursor", (height) => (known(at) && at >= x.from && at <= x.to ? `M${x.pixel(at)} 0V${height}` : ""));
}

// Shows a range of this `span` with `centre` at this `share` of its width, as far as there is anything to show.
function zoom(centre, span, share = 0.5, isStep = true) {
  const { x, whole: [first, last], stops } = timeline;
  const least = stops.length > 1 ? FEWEST_STOPS * median(stops.slice(1).map(([at], place) => at - stops[place][0])) : 0;
  const width = Math.min(last - first, Math.max(span, least, x.noun ? 1 : SECOND));
  const from = Math.max(first, Math.min(last - width, centre - share * width));
  const range = [from, from + width].map(Math.round);
  const [since, until] = x.noun ? [] : range;
  amend({ since, until, from: x.noun && range[0], to: x.noun && range[1] }, isStep);
}

function move(act) {
  const { x, stops, chosen, parameter } = timeline;
  const [middle, span] = [(x.from + x.to) / 2, x.to - x.from];
  const place = stops.findIndex(([, name]) => name === chosen);
  const isShown = ([at] = []) => at >= x.from && at <= x.to;
  const focus = isShown(stops[place]) ? stops[place][0] : middle;
  timeline.hovered = null;
  if (act === "reset") amend({ since: null, until: null, from: null, to: null }, true);
  else if (act === "zoom-in" || act === "zoom-out") zoom(focus, act === "zoom-in" ? span / 2 : span * 2);
  else if (act === "earlier" || act === "later") zoom(middle + (act === "later" ? span : -span) / 2, span, 0.5, false);
  else {
    const stop = stops[place + (act === "next" ? 1 : -1)];
    if (stop) amend({ [parameter]: stop[1] });
    if (stop && !isShown(stop)) zoom(stop[0], span, 0.5, false);
  }
}

// A tap or a click chooses a point. A drag along the axis, or a pinch, zooms.
function followInput(stack, redraw) {
  const { pointers } = timeline;
  const pixelOf = (event) => event.clientX - stack.querySelector(".plot").getBoundingClientRect().left;
  const stopAt = (pixel) => nearest(timeline.stops, timeline.x.position(pixel), ([at]) => at)?.[1];
  const on = (name, act) => stack.addEventListener(name, (event) => timeline.x && stack.querySelector(".plot") && act(event));
  const finish = () => {
    pointers.clear();
    drawOnCharts(".brush", () => "");
    redraw();
  };
  on("pointerdown", (event) => {
    if (event.button !== 0 || !event.target.closest(".plot")) return;
    pointers.set(event.pointerId, { start: pixelOf(event), now: pixelOf(event) });
    stack.setPointerCapture(event.pointerId);
  });
  on("pointermove", (event) => {
    const pointer = pointers.get(event.pointerId);
    if (pointer) {
      pointer.now = pixelOf(event);
      return drawOnCharts(".brush", (height) => (pointers.size === 1 ? box(pointer.start, pointer.now, 0, height) : ""));
    }
    const hovered = event.pointerType === "mouse" && event.target.closest(".plot") ? stopAt(pixelOf(event)) : null;
    if (hovered === timeline.hovered) return;
    timeline.hovered = hovered;
    redraw();
  });
  on("pointerup", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const { x } = timeline;
    const [one, other] = pointers.values();
    if (other) {
      const scale = Math.abs(one.start - other.start) / Math.max(LEAST_DRAG_PIXELS, Math.abs(one.now - other.now));
      const share = (x.position((one.now + other.now) / 2) - x.from) / (x.to - x.from || 1);
      zoom(x.position((one.start + other.start) / 2), scale * (x.to - x.from), share);
    } else if (Math.abs(one.now - one.start) > LEAST_DRAG_PIXELS) {
      zoom(x.position((one.start + one.now) / 2), Math.abs(x.position(one.now) - x.position(one.start)));
    } else {
      amend({ [timeline.parameter]: stopAt(one.now) });
    }
    timeline.hovered = null;
    finish();
  });
  on("pointercancel", finish);
  on("contextmenu", finish);
  addEventListener("blur", () => pointers.size > 0 && finish());
  on("pointerleave", () => {
    timeline.hovered = null;
    redraw();
  });
  stack.addEventListener("keydown", (event) => {
    const act = (event.shiftKey && SHIFTED_KEYS[event.key]) || KEYS[event.key];
    if (!act || !timeline.x || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    move(act);
    redraw();
  });
}
