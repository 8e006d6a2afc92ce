// One key: its charts, and why each of its events was or was not flagged.

const LISTED_INCIDENTS = 8;
// An incident that is open this many events after its last discovery is held by a lasting shift.
const SETTLED_EVENTS = 60;
const AROUND_INCIDENT = 48;
const MISFIT = "its z-values are not those of its null or are strongly correlated in time, so the false discovery rate is not assured. For correlated ones, use test.procedure=e-lond";

const keyView = {
  id: "key",
  load: async () => ({ detail: await source.key({ key: address.get("key"), ledger: /^\d{1,15}$/.test(address.get("ledger")) ? numberIn("ledger") : null }) }),
  draw: showKey,
};

function showKey({ detail }, doubts) {
  const key = address.get("key");
  document.title = `${keyName(key)} · sast`;
  show(byId("key-title"), html("h1", {}, keyName(key)), keyFacts(detail, doubts));
  // The title tells of a silence, which has nothing to draw.
  const incidents = (detail.incidents ?? []).filter((one) => one.kind !== "silence");
  const incident = incidents.find((one) => one.incident === numberIn("incident"));
  show(byId("ranges"), detail.points ? ranges(incidents, incident) : []);
  if (!detail.points?.length) {
    timeline.x = null;
    show(byId("charts"), detail.points && html("p", { class: "empty" }, "History is missing: no event of this key is kept. Its next one will show here."));
    return show(byId("why"));
  }
  const x = keyAxis(detail, incident);
  const place = placeOn(x);
  const course = courseOf(detail.points, detail.summary, x);
  const named = (seq) => known(seq) && course.inRange.find((point) => point.seq === seq);
  const suggested = incident ?? incidents.find((one) => named(one.incident));
  const point = named(timeline.hovered) || named(numberIn("point")) || named(suggested?.incident) || named(suggested?.peak?.seq) || course.inRange.at(-1);
  const stops = detail.points.filter((one) => known(place(one))).map((one) => [place(one), one.seq]).sort(([one], [other]) => one - other);
  Object.assign(timeline, { x, stops, chosen: point?.seq, parameter: "point" });
  const isLost = known(numberIn("incident")) && !incident;
  show(byId("charts"), toolbar(x), isLost && notice("The incident in the link is no longer remembered. These are the key's latest events."), keyCharts(course, x, incidents, detail.summary));
  showCursor(point && place(point));
  showWhy(point, incidents, detail.summary);
}

function keyFacts({ summary, incidents, points, missing }, doubts) {
  const say = (text) => html("p", { class: "soft" }, text);
  if (report && !points) return say("This report does not have this key.");
  if (!points) return say(missing.length || doubts.some(({ label }) => label) ? "No instance that answered holds this key, but not all of the deployment can be seen now." : "The deployment has no such key.");
  if (!summary) return say("The key has been forgotten or has a new ledger. These incidents are from before.");
  const open = incidents.find((one) => one.ongoing);
  const since = known(open?.start) ? ` since ${fullTime(open.start)}` : "";
  const facts = [
    count(summary.events ?? summary.seq, "event"),
    count(summary.discoveries, "discovery", "discoveries"),
    known(summary.estimated_fdr) && `estimated FDR ${percent(summary.estimated_fdr)}`,
    summary.ledger > 0 && `ledger ${summary.ledger}`,
    known(summary.timestamp) && `last event ${fullTime(summary.timestamp)}`,
    points.some((point) => point.skipped) && `thinned to ${count(points.length, "point")}, with highs and lows kept`,
  ];
  return [
    !report && (summary.alarming ? pill("alarm", "alarming") : summary.warming_up ? pill("plain", "warming up") : !doubts.length && pill("good", "no incident")),
    say(facts.filter(Boolean).join(" · ")),
    open?.kind === "silence" && notice(`This key has stopped reporting${since}.`),
    open?.peak && summary.seq > open.last_seq + SETTLED_EVENTS &&
      notice(`Its incident is open${since}. At its worst it measured ${evidence(open.peak)}. Its latest events are no longer flagged, but the key has not come back for long enough.`),
    summary.null_misfits && notice(`This key's null does not fit: ${MISFIT}.`),
  ];
}

// Of time, unless the events have none, or mostly the same. Sets how far the reader can zoom out.
function keyAxis({ points, complete_from: completeFrom }, incident) {
  const times = points.map((point) => point.timestamp).filter(known).sort((one, other) => one - other);
  const noun = 2 * new Set(times).size > points.length ? null : "event";
  const place = placeOn({ noun });
  // A few wild timestamps must not squeeze the rest into one pixel.
  const [early, late] = [times[Math.floor(times.length / 20)], times.at(-1 - Math.floor(times.length / 20))];
  const isTame = ({ timestamp }) => noun || (known(timestamp) && Math.abs(timestamp - (early + late) / 2) <= 100 * (late - early) + DAY_MILLIS);
  const between = (from, to) => extent(points.filter((point) => point.seq >= from && point.seq <= to && isTame(point)).map(place));
  timeline.whole = between(0, Infinity);
  const around = incident && Math.max(AROUND_INCIDENT, incident.last_seq - incident.incident);
  const usual = incident ? between(incident.incident - around, incident.ongoing ? Infinity : incident.last_seq + around) : between(Math.min(completeFrom ?? 0, points.at(-1).seq - 400), Infinity);
  const byEvents = zoomedRange("event");
  const [from, to] = [zoomedRange(noun), byEvents && between(...byEvents), usual, timeline.whole].find((range) => range && range[0] <= range[1]);
  return horizontal(byId("charts"), from, to, noun);
}

function ranges(incidents, chosen) {
  const isZoomed = known(zoomedRange(null) ?? zoomedRange("event"));
  const link = (text, incident, isCurrent) =>
    html("a", { href: linkTo({ key: address.get("key"), ledger: numberIn("ledger"), incident }), "aria-current": isCurrent && !isZoomed ? "true" : null }, text);
  const listed = incidents.filter((one, at) => at < LISTED_INCIDENTS || one === chosen || isUnfolded("incidents"));
  return [
    link(report ? "All events" : "Latest events", null, !chosen),
    listed.map((one) => link(`Incident ${known(one.start) ? shortTime(one.start) : `at event ${whole(one.incident)}`}`, one.incident, one === chosen)),
    incidents.length > LISTED_INCIDENTS && button("fold incidents", isUnfolded("incidents") ? "Fewer" : `All ${whole(incidents.length)} incidents`),
    isZoomed && html("span", { "aria-current": "true" }, "Zoomed"),
  ];
}

function keyCharts(course, x, incidents, summary) {
  const main = mainChart(course);
  if (!main) return [html("p", { class: "empty" }, "There is nothing to draw in this range."), gapNote(course, x)];
  const span = (one) => (x.noun ? [one.incident, one.ongoing ? summary?.seq : one.last_seq] : [one.start, one.ongoing ? summary?.timestamp : one.end]);
  const zones = [{ name: "incident", ink: "found", spans: incidents.map(span).filter((ends) => ends.every(known)) }, course.zone];
  const capacities = course.inRange.map((point) => point.capacity).filter(known);
  const further = [
    course.inRange.some((point) => known(point.level)) && chanceChart(course, "p-value against the level", course.inRange.some((point) => known(point.e)) ? "1 / e" : "p", levelled, "level"),
    chanceChart(course, "Clfdr against the barrier", "Clfdr", (point) => point.clfdr, "barrier"),
    capacities.length > 0 && { title: "Capacity", y: linearScale([0, ...capacities], { steps: 4 }), series: [{ name: "error budget saved", ink: "data", shape: "line", data: course.line((point) => point.capacity) }], height: 84 },
  ].filter((one) => one && one.title !== main.title);
  const isOpen = isUnfolded("statistics");
  return [
    chart({ x, zones, height: 230, ...main }),
    gapNote(course, x),
    button("fold statistics", "Clfdr, barrier and capacity", { class: "fold", "aria-expanded": isOpen }),
    isOpen && further.map((one) => chart({ x, zones: zones.map((zone) => ({ ...zone, name: null })), height: 124, ...one })),
  ];
}

const factList = (facts) => html("dl", {}, facts.filter(([, text]) => known(text)).map(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]));

function showWhy(point, incidents, summary) {
  if (!point) return show(byId("why"));
  const incident = incidents.find((one) => one.incident <= point.seq && (one.ongoing || point.seq <= one.last_seq));
  const told = (number, digits) => (known(number) ? figure(number, digits) : null);
  const wasTested = !isRaw(point) || point.basis === "rank" || known(point.level);
  const statistics = [
    ...(wasTested ? [["z", "z"], ["p", "p"], ["e", "e"]] : []),
    ["Level", "level"], ["Clfdr", "clfdr"], ["Barrier", "barrier"], ["Signal rate", "signal_rate"], ["Capacity after", "capacity"],
  ];
  byId("why").className = `card why ${isFound(point) ? "alarm" : "plain"}`;
  show(byId("why"),
    html("h2", {}, isFound(point) ? "Why this was flagged" : "Why this was not flagged"),
    reasons(point, summary).map((text) => html("p", {}, text)),
    incident && !isFound(point) && html("p", {}, "An incident was open at the time."),
    factList([
      ["Time", known(point.timestamp) ? fullTime(point.timestamp) : null],
      ["Event", whole(point.seq)],
      ["Id", incident?.incident === point.seq ? incident.id : null],
      ["As reported", point.counted ? told(point.value, 7) : null],
      ...(isUnfolded("statistics") ? statistics.map(([name, field]) => [name, told(point[field])]) : []),
    ]),
    html("small", {}, "Tap or click an event to see its reasons. Drag or pinch to zoom."));
}
