// From a key's points to its charts: what was tested, the usual band, and where history is missing.

// A wait of this many usual steps is not drawn across.
const PAUSE_STEPS = 5;
const isFound = (point) => point.reason === "discovery";
const isRaw = (point) => known(point.value) || point.counted === true;
const placeOn = (x) => (point) => (x.noun ? point.seq : point.timestamp);

// A raw point as it was tested. For a counter that is its rate, since a fault does not show in a total.
function tested(point, factor = 1) {
  const numbers = point.counted ? [point.rate, point.expected_rate, point.lower_rate, point.upper_rate] : [point.value, point.expected, point.lower, point.upper];
  // The band is kept as a distance from the forecast, so a 0 can come back as a speck beside it.
  const speck = (point.brief ? 4e-3 : 1e-6) * (numbers[3] - numbers[2] || Math.abs(numbers[0]) || 0);
  const [height, expected, lower, upper] = numbers.map((number, at) => (!known(number) ? null : at > 0 && Math.abs(number) < speck ? 0 : number * factor));
  return { height, expected, lower, upper };
}

const unitOf = (point) => (!point.counted ? "" : known(point.timestamp) ? " a second" : " an event");

// What an event showed, in a few words.
function evidence(point) {
  const { height, expected } = tested(point);
  if (known(height) && known(expected)) {
    const [value, forecast] = apart([height, expected], 4);
    return `${value}${unitOf(point)} against a forecast of ${forecast}`;
  }
  if (isRaw(point)) return known(height) ? figure(height, 4) + unitOf(point) : "no rate";
  const parts = [["z", point.z], ["p", point.p], ["e", point.e]].filter(([, number]) => known(number));
  if (parts.length) return parts.map(([name, number]) => `${name} = ${figure(number)}`).join(", ");
  return known(point.clfdr) ? `Clfdr = ${figure(point.clfdr)}` : "no evidence";
}

// A key's points along an axis: those in its range with one more on each side, and the stretches that are not known.
function courseOf(all, summary, x) {
  const place = placeOn(x);
  const placed = all.filter((point) => known(place(point)));
  const follows = (last, point) => point.seq - last.seq === 1 || point.skipped > 0;
  const missing = placed.slice(1).flatMap((point, at) => (follows(placed[at], point) ? [] : [extent([place(placed[at]), place(point)])]));
  const [first, last] = [placed[0], placed.at(-1)];
  if (first && !follows({ seq: 0 }, first)) missing.push([Math.min(x.from, place(first)), place(first)]);
  if (last && summary?.seq > last.seq && known(place(summary))) missing.push([place(last), place(summary)]);
  const sorted = placed.toSorted((one, other) => place(one) - place(other));
  const [start, end] = [sorted.findIndex((point) => place(point) >= x.from), sorted.findLastIndex((point) => place(point) <= x.to)];
  const points = sorted.slice(Math.max(0, (start < 0 ? sorted.length : start) - 1), end + 2);
  const wait = (point, at) => (place(point) - place(points[at - 1])) / (1 + (point.skipped ?? 0));
  const step = median(points.slice(1).map((point, at) => wait(point, at + 1))) || Infinity;
  const gaps = missing.filter(([from, to]) => to > x.from && from < x.to && from < to);
  const isApart = (point, at) => at > 0 && (wait(point, at) > PAUSE_STEPS * step || gaps.some(([from, to]) => from <= place(points[at - 1]) && place(point) <= to));
  const breaks = new Set(points.filter(isApart));
  return {
    inRange: points.filter((point) => place(point) >= x.from && place(point) <= x.to),
    gaps,
    zone: { name: "history missing", ink: "unknown", spans: gaps },
    line: (numbers) => points.flatMap((point) => [...(breaks.has(point) ? [[place(point), null]] : []), [place(point), ...[numbers(point)].flat()]]),
    found: (number) => ({ name: "flagged", ink: "found", shape: "dots", data: points.filter(isFound).map((point) => [place(point), number(point)]) }),
  };
}

// The chart of what the key measured, or else of its z-values, or else of its Clfdr. Null if there is nothing to draw.
function mainChart(course, factor = 1) {
  const { inRange, line, found } = course;
  const numbers = (of) => inRange.flatMap(of).filter(known);
  if (inRange.some(isRaw)) {
    // A key may be found to be a counter only after a while.
    const latest = inRange.findLast(isRaw);
    const shown = (point) => (point.counted === latest.counted ? tested(point, factor) : {});
    const [low, high] = extent(numbers((point) => [shown(point).height, shown(point).expected]));
    if (low > high) return null;
    // One step's wide band must not flatten the rest.
    const reach = 2 * (high - low) || Infinity;
    const edges = numbers((point) => [shown(point).lower, shown(point).upper]).map((edge) => Math.max(low - reach, Math.min(high + reach, edge)));
    return {
      title: latest.counted ? `Rate${unitOf(latest)}` : "Measurement",
      y: linearScale([low, high, ...edges]),
      series: [
        { name: "usual band", ink: "data", shape: "area", data: line((point) => [shown(point).lower, shown(point).upper]) },
        { name: "forecast", ink: "guide", shape: "line", data: line((point) => shown(point).expected) },
        { name: "measured", ink: "data", shape: "line", data: line((point) => shown(point).height) },
        found((point) => shown(point).height),
      ],
    };
  }
  const zs = numbers((point) => point.z);
  if (zs.length) {
    return { title: "z-value", y: linearScale([0, 3, ...zs]), series: [{ name: "z", ink: "data", shape: "line", data: line((point) => point.z) }, found((point) => point.z)] };
  }
  return chanceChart(course, "Clfdr against the barrier", "Clfdr", (point) => point.clfdr, "barrier");
}

function chanceChart({ inRange, line, found }, title, name, chance, threshold) {
  if (!inRange.some((point) => known(chance(point)))) return null;
  return {
    title,
    y: logScale(inRange.map((point) => point[threshold])),
    series: [{ name, ink: "data", shape: "dots", data: line(chance) }, { name: threshold, ink: "guide", shape: "line", data: line((point) => point[threshold]) }, found(chance)],
  };
}

function gapNote({ gaps }, x) {
  if (!gaps.length) return null;
  const tell = (at) => (x.noun ? `event ${whole(at)}` : clockTime(at));
  const [from, to] = gaps[0];
  const where = gaps.length > 1 ? `in ${count(gaps.length, "stretch", "stretches")}` : from <= x.from ? `before ${tell(to)}` : `from ${tell(from)} to ${tell(to)}`;
  const why = report ? "The report was not given those decisions." : "Only some of a key's past is kept, and less of it across a restart.";
  return html("p", { class: "gap soft" }, `History is missing ${where}. ${why}`);
}
