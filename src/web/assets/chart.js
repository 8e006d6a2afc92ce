// Charts, as SVG in the pixels of their container. uPlot draws on a canvas, and has no keyboard or touch of its own.

const MARGIN = { left: 50, right: 8, top: 8, bottom: 6, axis: 18 };
const [SECOND, HOUR, DAY_MILLIS] = [1e3, 36e5, 864e5];
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800].map((seconds) => seconds * SECOND);

function linearScale(numbers, { steps = 5, wholeTicks = false } = {}) {
  // Past these bounds the span would overflow.
  let [low, high] = extent(numbers.map((number) => Math.max(-1e300, Math.min(1e300, number))));
  if (!(high - low > Math.abs(high) * 1e-12 + 1e-300)) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low === 0 ? 0 : low - room, high + room];
  }
  const rough = Math.max((high - low) / steps, wholeTicks ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  // Counts end at a tick. Other scales end just past their numbers, since a phone has no height to spare.
  const [bottom, top] = wholeTicks ? [Math.floor(low / step), Math.ceil(high / step)] : [(low - (high - low) / 25) / step, (high + (high - low) / 25) / step];
  const [first, last] = [Math.ceil(bottom), Math.floor(top)];
  const ticks = Array.from({ length: last - first + 1 }, (_, at) => (first + at) * step);
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = Math.min(15, Math.max(2, Math.ceil(Math.log10(size / step)) + 1));
  const notation = size < 1e-3 || size >= 1e15 ? "scientific" : size >= 1e4 ? "compact" : "standard";
  return {
    ticks,
    share: (number) => (number / step - bottom) / (top - bottom),
    label: (tick) => (tick === 0 ? "0" : tick.toLocaleString("en", { notation, maximumSignificantDigits: digits })),
  };
}

// For chances: from 1 down to well under the lowest threshold. Smaller ones lie on the floor.
function logScale(thresholds) {
  const lowest = extent(thresholds.filter((threshold) => threshold > 0))[0];
  const needed = Math.max(3, Math.ceil(-Math.log10(Math.min(lowest, 1))) + 1);
  const stride = Math.ceil(needed / 4);
  const steps = Math.ceil(needed / stride);
  return {
    ticks: Array.from({ length: steps + 1 }, (_, at) => 10 ** (-at * stride)),
    share: (chance) => 1 + Math.log10(chance) / (steps * stride),
    label: (tick) => (tick === 10 ** (-steps * stride) ? "≤" : "") + figure(tick, 2),
  };
}

const roundStep = (least) => [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(least))).find((step) => step >= least);

// Round times or numbers from `from` to `to`, at most `most` of them, as [position, text].
function axisLabels(from, to, most, noun) {
  const least = Math.max((to - from) / most, 1);
  const step = (!noun && TIME_STEPS.find((one) => one >= least)) || (noun ? roundStep(least) : DAY_MILLIS * roundStep(least / DAY_MILLIS));
  const offset = noun ? 0 : 6e4 * new Date(from).getTimezoneOffset();
  const first = Math.ceil((from - offset) / step) * step + offset;
  const places = Array.from({ length: Math.max(0, Math.floor((to - first) / step) + 1) }, (_, at) => first + at * step);
  const time = step < 6e4 ? clockTime : step >= 30 * DAY_MILLIS ? date : (at) => ((at - offset) % DAY_MILLIS ? hourAndMinute : dayAndMonth)(at);
  return (places.length ? places : [from]).map((at) => [at, noun ? `${noun} ${short(at)}` : (places.length ? time : clockTime)(at)]);
}

// The horizontal scale that a stack of charts shares. It is of times, or else of whatever `noun` counts.
function horizontal(container, from, to, noun = null) {
  const style = getComputedStyle(container);
  const width = container.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
  const room = Math.max(1, width - MARGIN.left - MARGIN.right);
  const span = to - from || 1;
  return {
    from, to, width, noun,
    labels: axisLabels(from, to, Math.max(2, room / (noun ? 110 : 66)), noun),
    // Far outside the chart, a browser may not draw a line at all.
    pixel: (at) => Math.max(-1e5, Math.min(1e5, MARGIN.left + (room * (at - from)) / span)),
    position: (pixel) => from + (span * (pixel - MARGIN.left)) / room,
  };
}

const box = (left, right, top, bottom) => `M${left} ${top}H${right}V${bottom}H${left}Z`;

// A series is {name, ink, shape, data}. Data are [position, number], or for an area [position, low, high], and a null
// number breaks a line. A zone is {name, ink, spans}, and shades stretches of the axis.
function chart({ title, x, y, height, series, zones = [], onset = null, barWidth = 0, hasAxis = true, caption = null, hasLegend = true }) {
  const floor = height - MARGIN.bottom;
  const down = (number) => floor - (floor - MARGIN.top) * Math.max(0, Math.min(1, y.share(number)));
  const spot = ([at, number]) => `${x.pixel(at).toFixed(1)} ${down(number).toFixed(1)}`;
  const present = (data) => data.filter(([, number]) => known(number));
  const runs = (data) => data.reduce((all, one) => (known(one[1]) ? all.at(-1).push(one) : all.push([]), all), [[]]).filter((run) => run.length);
  const bar = ([at, number]) => {
    const [left, right] = [x.pixel(at), x.pixel(at + barWidth)];
    return number ? box(left, right - Math.min(1, (right - left) / 4), Math.min(down(number), floor - 1.5), floor) : "";
  };
  const shapes = {
    dots: (data) => present(data).map((one) => `M${spot(one)}h0`),
    bars: (data) => data.map(bar),
    line: (data) => runs(data).map((run) => `M${spot(run[0])}h${run.length > 1 ? 0 : 1.5}L${run.map(spot).join("L")}`),
    area: (data) => runs(data).map((run) => `M${[...run, ...run.map(([at, , high]) => [at, high]).reverse()].map(spot).join("L")}Z`),
  };
  const drawn = series.filter(({ data }) => present(data).length > 0);
  const shaded = zones.map((one) => ({ ...one, shape: "zone", spans: one.spans.filter(([from, to]) => to >= x.from && from <= x.to) })).filter(({ spans }) => spans.length);
  const anchor = (pixel) => (pixel > x.width - 26 ? "end" : "middle");
  const [left, plotWidth] = [MARGIN.left - 4, Math.max(0, x.width - MARGIN.left + 4)];
  const hasOnset = known(onset) && onset >= x.from && onset <= x.to;
  const legend = [...drawn, ...shaded, hasOnset && { name: "onset", ink: "found", shape: "onset" }].filter((one) => hasLegend && one?.name);
  return html("figure", {},
    html("figcaption", {}, caption ?? html("b", {}, title), html("span", { class: "legend" }, legend.map(({ name, ink, shape }) => html("small", { class: `${ink} ${shape}` }, name)))),
    svg("svg", { class: "plot", width: x.width, height: height + (hasAxis ? MARGIN.axis : 0), "data-plot-height": height, role: "img", "aria-label": title },
      svg("path", { class: "grid", d: y.ticks.map((tick) => `M${MARGIN.left} ${down(tick)}H${x.width}`).join("") }),
      y.ticks.map((tick) => svg("text", { class: "y", x: MARGIN.left - 8, y: down(tick) + 4, "text-anchor": "end" }, y.label(tick))),
      (hasAxis ? x.labels : []).map(([at, text]) => svg("text", { class: "x", x: x.pixel(at), y: height + 13, "text-anchor": anchor(x.pixel(at)) }, text)),
      // An inner element cuts off what lies outside the range.
      svg("svg", { x: left, width: plotWidth, height, viewBox: `${left} 0 ${plotWidth} ${height}` },
        shaded.map(({ ink, spans }) => svg("path", { class: `zone ${ink}`, d: spans.map(([from, to]) => box(x.pixel(from) - 1, x.pixel(to) + 1, 0, height)).join("") })),
        drawn.map(({ ink, shape, data }) => svg("path", { class: `${shape} ${ink}`, d: shapes[shape](data).join("") })),
        hasOnset && svg("path", { class: "onset found", d: `M${x.pixel(onset)} 0V${height}` })),
      svg("path", { class: "brush" }),
      svg("path", { class: "cursor" })));
}

function sparkline(numbers, ink) {
  if (numbers.length < 2) return null;
  const top = extent(numbers)[1] || 1;
  const line = numbers.map((number, at) => `${(100 * at) / (numbers.length - 1)} ${30 - (27 * number) / top}`).join("L");
  return svg("svg", { viewBox: "0 0 100 30", preserveAspectRatio: "none", class: ink, "aria-hidden": "true" },
    svg("path", { class: "area", d: `M0 30L${line}V30Z` }),
    svg("path", { d: `M${line}` }));
}
