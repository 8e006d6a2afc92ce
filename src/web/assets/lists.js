// The front page's lists, and their rows. Each says how much of the whole it shows.

const FIRST_ROWS = 12;
const MAX_ROWS = 10000;
const limitOf = (id) => Math.min(MAX_ROWS, Math.max(1, Math.floor(numberIn(`rows.${id}`) ?? (id === "closed" ? 5 : FIRST_ROWS))));

function showList(id, title, { matches, rows }, row, whenEmpty, { total, note } = {}) {
  const isCut = rows.length < matches;
  show(byId(id),
    html("h2", {}, title, html("small", {}, total ?? (isCut ? `${whole(rows.length)} of ${whole(matches)}` : whole(matches)))),
    rows.length ? rows.map(row) : html("p", { class: "empty" }, whenEmpty),
    isCut && (rows.length < MAX_ROWS ? button(`more ${id}`, "Show more", { class: "more" })
      : html("p", { class: "cut" }, `A list stops at ${whole(MAX_ROWS)}. Search to find the other ${whole(matches - rows.length)}.`)),
    note && html("p", { class: "cut" }, note));
}

function listRow(link, name, marks, left, right) {
  return html("a", { class: "row", href: linkTo(link) },
    html("div", {}, html("span", { class: "name" }, name), marks),
    html("div", { class: "soft" }, html("span", {}, left), html("span", {}, right)));
}

const labelChips = (labels) => labels.length > 0 && html("span", { class: "labels" }, labels.map(([name, value]) => html("span", { class: "label" }, known(name) ? `${name}=${value}` : value)));

function problemRow(problem) {
  return html("a", { class: "row", href: linkTo({ problem: problem.problem }) },
    html("div", {}, html("span", { class: "name" }, problem.suspects[0]?.entity ?? problem.problem), problemPill(problem)),
    html("p", { class: "sentence" }, problem.summary),
    html("div", { class: "soft" }, html("span", {}, problemFacts(problem, shortTime)), labelChips(Object.entries(problem.labels))));
}

function groupRow({ kind, direction, metric, shared, start, incidents, rows }) {
  if (incidents === 1) return incidentRow(rows[0]);
  // By its first incident, since all else about it may change as it grows.
  const name = `group ${kind} ${rows[0].key}`;
  const what = kind === "silence" ? "stopped" : { up: "rose", down: "fell" }[direction] ?? "were flagged";
  return html("div", { class: "group" },
    button(`fold ${name}`, [
      html("div", {},
        html("span", { class: "name" }, `${count(incidents, "key")}${metric ? ` of ${metric}` : ""} ${what} together`),
        pill("alarm", count(incidents, "incident")), known(start) && html("small", {}, shortTime(start))),
      html("div", { class: "soft" }, labelChips(shared) || "They share no label."),
    ], { class: "row", "aria-expanded": isUnfolded(name) }),
    isUnfolded(name) && rows.map(incidentRow),
    isUnfolded(name) && rows.length < incidents && html("p", { class: "cut" }, `Search to find the other ${whole(incidents - rows.length)}.`));
}

function incidentRow({ key, ledger, incident, kind, outcome, start, end, discoveries, ongoing, peak }) {
  const length = known(start) && end > start ? ` in ${lasting(end - start)}` : "";
  const marks = [ongoing ? pill("alarm", "open") : outcome && pill("plain", outcome), html("small", {}, known(start) ? shortTime(start) : `event ${whole(incident)}`)];
  if (kind === "silence") return listRow({ key }, keyName(key), marks, "It stopped reporting.", "");
  return listRow({ key, ledger, incident }, keyName(key), marks, peak ? `Peak: ${evidence(peak)}` : "", count(discoveries, "discovery", "discoveries") + length);
}

function keyRow(row) {
  const marks = [row.null_misfits && pill("warn", "null misfit"), row.alarming ? pill("alarm", "alarming") : row.warming_up && pill("plain", "warming up")];
  const events = count(row.events ?? row.seq, "event") + (row.ledger > 0 ? ` · ledger ${row.ledger}` : "");
  return listRow({ key: row.key, ledger: report ? row.ledger : null }, keyName(row.key), marks, events, count(row.discoveries, "discovery", "discoveries"));
}

function showInstances({ instances, missing, departed }, isBelieved) {
  const row = (name, mark, text) => html("div", { class: "row" }, html("div", {}, html("span", { class: "name" }, name), mark), html("div", { class: "soft" }, html("span", {}, text)));
  show(byId("instances"),
    html("h2", {}, "Instances", html("small", {}, whole(instances.length + missing.length))),
    missing.map(({ name, error }) => row(name, pill("alarm", "does not answer"), error)),
    instances.map(({ name, state, keys, partitions, lag, version }) =>
      row(name, (isBelieved || state !== "ready") && pill(...STATES[state]), `${count(keys, "key")} · ${count(partitions, "partition")} · lag ${whole(lag)} · sast ${version}`)),
    departed.map(({ name, seconds_ago: seconds }) => row(name, pill("plain", "left"), `It left the group ${lasting(1000 * seconds)} ago.`)));
}
