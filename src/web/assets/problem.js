// One problem: its sentence, why it paged, and its suspects in order, with their charts on one time axis.

// Until a suspect is unfolded, so many of its series have a chart, by its rank.
const FIRST_CHARTS = [3, 1, 1, 1, 1];
// Fewer than an excerpt begins with, since some suspects go wrong after the onset.
const STEPS_BEFORE = 36;
const STEPS_AFTER = 40;
const OUTCOMES = {
  recovered: "recovered",
  shifted: "never came back",
  silent: "stopped reporting",
  forgotten: "no longer watched",
};

const problemView = { id: "problem", load: loadProblem, draw: showProblem };

const chartedSeries = (suspect, rank) => (isUnfolded(`suspect ${suspect.entity}`) ? suspect.series : suspect.series.slice(0, FIRST_CHARTS[rank] ?? 0));
const problemPill = ({ state, outcome }) => (state === "closed" ? pill("plain", `closed: ${OUTCOMES[outcome] ?? outcome}`) : pill("alarm", report ? "open at the end" : "open"));

async function loadProblem(earlier) {
  const found = await source.problem(address.get("problem"));
  // While the problems move to another instance, the reader keeps the one in view.
  const problem = found.known ? found.rows[0] : earlier?.problem;
  if (!problem) return { found };
  const span = { since: problem.started - STEPS_BEFORE * problem.step, until: known(problem.ended) ? problem.ended + STEPS_AFTER * problem.step : null };
  return { found, problem, outlines: await source.charts(problem.suspects.flatMap(chartedSeries), span) };
}

function showProblem({ found, problem, outlines }) {
  const title = byId("problem-title");
  if (!problem) {
    const [heading, text] = !found.known ? ["This problem cannot be shown now", "No instance that answered has the problems. The page keeps trying."]
      : ["No such problem", report ? "This report does not have it." : "The deployment does not have it. It may have closed long ago, or been reset."];
    Object.assign(timeline, { x: null });
    document.title = `${heading} · sast`;
    title.className = "headline warn";
    show(title, html("h1", {}, heading), html("p", {}, `${text} Its name is ${address.get("problem")}.`));
    return ["suspects", "paged"].forEach((id) => show(byId(id)));
  }
  const entity = problem.suspects[0]?.entity ?? problem.problem;
  document.title = `${entity} · sast`;
  title.className = `headline ${problem.state === "closed" ? "plain" : "alarm"}`;
  show(title,
    html("div", { class: "titled" }, html("h1", {}, entity), problemPill(problem)),
    html("p", { class: "sentence" }, problem.summary),
    html("p", { class: "soft" }, problemFacts(problem, fullTime)),
    labelChips(Object.entries(problem.labels)),
    !found.known && notice("The instance that has the problems does not answer, so this is as it last stood."));
  showSuspects(problem, outlines);
  showPaged(problem);
}

function problemFacts({ started, ended, entities, incidents }, time) {
  const ago = Date.now() - started;
  return [
    `Began ${time(started)}${!report && ago > 0 && ago < 2 * DAY_MILLIS ? `, ${lasting(1000 * Math.round(ago / 1000))} ago` : ""}`,
    known(ended) && `lasted ${lasting(ended - started)}`,
    count(entities, "entity", "entities"),
    count(incidents, "incident"),
  ].filter(Boolean).join(" · ");
}

function problemAxis(problem, charts) {
  const times = charts.map(({ points }) => points.map((point) => point.timestamp).filter(known));
  const waits = charts.flatMap(({ points }) => points.slice(1).map((point, at) => (point.timestamp - points[at].timestamp) / (point.seq - points[at].seq)));
  const step = problem.step || median(waits.filter((wait) => wait > 0)) || 6e4;
  const [first] = extent(times.flat());
  const latest = Math.max(problem.at, ...charts.map(({ summary }) => summary.timestamp).filter((time) => time <= Math.max(Date.now(), problem.at) + DAY_MILLIS));
  const from = Math.min(problem.started - 8 * step, Math.max(first, problem.started - STEPS_BEFORE * step));
  timeline.whole = [from, Math.max(problem.started + step, known(problem.ended) ? Math.min(latest, problem.ended + STEPS_AFTER * step) : latest)];
  const stops = [...new Set(times[0] ?? [])].filter((time) => time >= from && time <= timeline.whole[1]).sort((one, other) => one - other);
  Object.assign(timeline, { stops: stops.map((time) => [time, time]), parameter: "at" });
  return horizontal(byId("suspects"), ...(zoomedRange(null) ?? timeline.whole));
}

function showSuspects(problem, outlines) {
  const chartOf = ({ key }) => outlines.charts.find(({ summary }) => summary.key === key);
  const x = (timeline.x = problemAxis(problem, problem.suspects.flatMap(chartedSeries).map(chartOf).filter((one) => one?.points.length)));
  const at = timeline.hovered ?? numberIn("at");
  timeline.chosen = nearest(timeline.stops, at ?? problem.started, ([time]) => time)?.[1];
  const absent = report ? "History is missing: the report was not given this series' decisions."
    : outlines.missing.length ? "History is missing: the instance that holds this series may be the one that does not answer."
    : "History is missing: none of this series' points from then is kept.";
  const first = problem.suspects.flatMap(chartedSeries).find((series) => chartOf(series)?.points.length);
  const suspect = (one, rank) => {
    const [charted, name] = [chartedSeries(one, rank), `suspect ${one.entity}`];
    const more = one.series.length - Math.min(one.series.length, FIRST_CHARTS[rank] ?? 0);
    return html("li", { class: "suspect" },
      html("h3", {}, html("span", { class: "rank" }, `${rank + 1}`), html("span", { class: "name" }, one.entity), rank === 0 && problem.suspects.length > 1 && pill("alarm", "likeliest cause")),
      charted.length ? charted.map((series) => seriesChart(series, chartOf(series), { x, at, onset: problem.started, absent, hasLegend: series === first })) : one.series[0] && html("p", { class: "finding" }, findingOf(one.series[0])),
      more > 0 && button(`fold ${name}`, isUnfolded(name) ? "Fewer charts" : charted.length ? count(more, "more series", "more series") : `Chart ${count(more, "series", "series")}`, { class: "fold", "aria-expanded": isUnfolded(name) }));
  };
  const unlisted = problem.entities - problem.suspects.length;
  show(byId("suspects"), html("h2", {}, "Suspects"), toolbar(x), html("ol", {}, problem.suspects.map(suspect)),
    unlisted > 0 && html("p", { class: "empty" }, `These are the first ${whole(problem.suspects.length)} of its ${count(problem.entities, "entity", "entities")}.`));
  showCursor(at);
}

const findingOf = ({ shown }) => `${shown.title} ${shown.finding}`;

function seriesChart(series, outline, { x, at, onset, absent, hasLegend }) {
  const { factor, unit, only_explains: onlyExplains } = series.shown;
  const course = outline && courseOf(outline.points, outline.summary, x);
  const main = course && mainChart(course, factor);
  const point = main && known(at) && nearest(course.inRange, at, ({ timestamp }) => timestamp);
  const range = { since: Math.round(x.from), until: Math.round(x.to), ledger: report ? outline?.summary.ledger : null };
  const caption = html("div", { class: "about" },
    html("p", { class: "finding" }, findingOf(series), onlyExplains && html("small", {}, " It cannot page, but may explain.")),
    html("a", { class: "key", href: linkTo({ key: series.key, ...(main && range) }) }, keyName(series.key)));
  if (!main) return html("figure", {}, caption, html("p", { class: "gap soft" }, outline?.points.length && !course.gaps.length ? "It has no point in this range." : absent));
  return [
    chart({ ...main, title: series.shown.title, caption, x, height: 130, onset, hasLegend, zones: [course.zone] }),
    html("p", { class: "readout soft" }, point ? `${clockTime(point.timestamp)}: ${readout(point, factor, unit)}` : unit && (unit === " a second" ? "Rate a second" : `In ${unit.trim()}`)),
    gapNote(course, x),
  ];
}

function readout(point, factor, unit) {
  const { height, lower, upper } = tested(point, factor);
  if (!known(height)) return evidence(point);
  const [value, from, to] = apart([height, lower, upper].filter(known));
  return `${value}${unit}${known(lower) ? `, usually ${from} to ${to}` : ""}${isFound(point) ? ", flagged" : ""}`;
}

function showPaged({ trigger, suspects, clfdr, capacity, estimated_fdr: fdr, problem, entities }) {
  const series = suspects.find(({ entity }) => entity === trigger.entity)?.series.find(({ key }) => key === trigger.key);
  const subject = trigger.key === trigger.entity ? trigger.key : `${series?.shown.title ?? trigger.key} of ${trigger.entity}`;
  const opened = trigger.at ? `It opened at ${fullTime(trigger.at)}` : "It opened";
  const cause = !trigger.key ? `${opened} because one of its suspects looked wrong.`
    : trigger.is_silence ? `${opened} because ${subject} had stopped reporting.`
    : trigger.is_pooled ? `${opened} because the series of ${trigger.entity} looked wrong, taken together. The most suspicious was ${series?.shown.title ?? trigger.key}.`
    : `${opened} because ${subject} was not behaving as it usually does.`;
  const isOpen = isUnfolded("statistics");
  show(byId("paged"),
    html("h2", {}, "Why it paged"),
    html("p", {}, cause),
    html("p", {}, trigger.is_silence ? "A silence counts as certain." : `The chance that this was a false alarm was estimated at ${percent(clfdr)}.`,
      ` With it, an estimated ${percent(fdr)} of such pages are false.${trigger.alpha ? ` The limit, alpha, is ${percent(trigger.alpha)}.` : ""}`),
    trigger.is_pooled && html("p", {}, "With no indicator to say which changes do harm, such estimates are often too low."),
    entities > 1 && html("p", {}, "The others went wrong at about the same time, so they did not page for themselves. They are ranked by how sure, large and early their changes were, which proves no cause."),
    button("fold statistics", "Clfdr and capacity", { class: "fold", "aria-expanded": isOpen }),
    isOpen && factList([["Problem", problem], ["Clfdr", figure(clfdr)], ["Capacity after", figure(capacity)], ["Estimated FDR", figure(fdr)]]));
}
