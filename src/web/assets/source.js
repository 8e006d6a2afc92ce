// Where the data come from: the routes of a running deployment, or the report in this file.

const report = JSON.parse(byId("report").textContent);
const PATIENCE_MILLIS = 8000;

// Only an answer that is plainly an instance's counts. A proxy's own, such as a 404 or a login form, is an error.
async function ask(route, parameters = {}) {
  // Relative, so that the page works under any path of a proxy. `fresh` keeps a proxy from answering out of its cache.
  const folder = location.pathname.replace(/\/?$/, "/");
  const query = linkTo({ ...parameters, scope: "deployment", fresh: Math.random().toString(36).slice(2) }).slice(1);
  const response = await fetch(`${location.origin}${folder}api/${route}?${query}`, { signal: AbortSignal.timeout(PATIENCE_MILLIS) });
  const answer = await response.json().catch(() => null);
  if (Array.isArray(answer?.missing)) return answer;
  throw new Error(response.ok ? "the answer is not from sast" : `status ${response.status}`);
}

const liveSource = () => ({
  status: () => ask("status"),
  problems: (listing) => ask("problems", listing),
  incidents: (listing) => ask("incidents", listing),
  groups: (listing) => ask("groups", listing),
  keys: (listing) => ask("keys", listing),
  key: (which) => ask("key", which),
  problem: (problem) => ask("page/problem", { problem }),
  charts: (series, span) => ask("page/charts", { series: series.map(({ shown }) => shown.id).join(), ...span }),
});

function reportSource() {
  const ledgers = new Map();
  for (const row of report.keys) ledgers.set(row.key, [...(ledgers.get(row.key) ?? []), row].sort((one, other) => one.ledger - other.ledger));
  const find = (rows, { search, limit }, textOf) => {
    const finds = searchFor(search);
    const found = search ? rows.filter((row) => finds(textOf(row))) : rows;
    return { matches: found.length, rows: found.slice(0, limit), known: true };
  };
  const ofKey = ({ key }) => `${key}\n${ledgers.get(key)?.[0].labels ?? ""}`;
  const ofProblem = ({ problem, summary, labels, suspects }) =>
    [summary, ...[...Object.entries(labels), ...suspects.map(({ entity }) => ["entity", entity]), ["problem", problem]].map(([name, value]) => `${name}=${JSON.stringify(value)}`),
      ...suspects.flatMap(({ series }) => series.map(({ key }) => key))].join("\n");
  const chart = ({ key, started }) => {
    const summary = ledgers.get(key)?.find((row) => row.timestamp >= started) ?? ledgers.get(key)?.at(-1);
    return summary && { summary, points: summary.points };
  };
  return {
    status: () => ({ ...report.status, has_problems: report.problems.length > 0 }),
    problems: (listing) => find(report.problems.filter((row) => (row.state === "closed") === (listing.state === "closed")), listing, ofProblem),
    incidents: (listing) => find(report.incidents, listing, ofKey),
    groups: () => ({ matches: 0, rows: [] }),
    keys: (listing) => find(report.keys, listing, ofKey),
    key({ key, ledger }) {
      const summary = ledgers.get(key)?.findLast((row) => !known(ledger) || row.ledger === ledger);
      return summary ? { summary, incidents: report.incidents.filter((row) => row.key === key && row.ledger === summary.ledger), points: summary.points } : {};
    },
    problem: (name) => ({ rows: report.problems.filter((row) => row.problem === name), known: true }),
    charts: (series) => ({ charts: series.map(chart).filter(Boolean) }),
  };
}

const source = report ? reportSource() : liveSource();
