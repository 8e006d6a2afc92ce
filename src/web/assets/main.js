// Follows the address, the reader and the clock.

const REFRESH_MILLIS = 3000;
const TYPING_MILLIS = 200;
const VIEWS = [problemView, keyView, fleetView];

// What was last loaded, for which `subject`, and when it was asked for.
let loaded = {};
let latestRequest = 0;
let timer;

const currentView = () => VIEWS.find(({ id }) => address.has(id)) ?? fleetView;
const currentSubject = () => JSON.stringify(["problem", "key", "ledger"].map((name) => address.get(name)));

async function refresh() {
  clearTimeout(timer);
  const [request, subject, at] = [(latestRequest += 1), currentSubject(), Date.now()];
  const earlier = loaded.subject === subject ? loaded : { subject };
  let now;
  try {
    const [status, answers] = await Promise.all([source.status(), currentView().load(earlier.answers)]);
    if (!report && status.at === loaded.status?.at && at - loaded.at > REFRESH_MILLIS / 2) throw new Error("a proxy gives the same old answer");
    now = { subject, status, answers, at };
  } catch (error) {
    now = { ...earlier, error: error.message };
  }
  // A later request has overtaken this one.
  if (request !== latestRequest) return;
  if (!report && !document.hidden) timer = setTimeout(refresh, Math.max(REFRESH_MILLIS / 3, at + REFRESH_MILLIS - Date.now()));
  if (loaded.subject !== subject) scrollTo(0, 0);
  loaded = now;
  draw();
}

function draw() {
  // While another subject loads, what is in view stays only for as long as it is fresh.
  const isAwaited = loaded.subject !== currentSubject();
  if (isAwaited && (!loaded.subject || !isStale(loaded))) return;
  const [view, doubts, status] = [currentView(), doubtsOf(loaded), !isAwaited && loaded.status];
  document.body.classList.toggle("stale", isStale(loaded));
  showState(doubts);
  // The front page tells of them itself.
  show(byId("doubts"), view === fleetView && status ? [] : doubts.map(({ text }) => notice(text)));
  VIEWS.forEach(({ id }) => (byId(id).hidden = id !== view.id || !status));
  if (!status) return void (document.title = "Out of date · sast");
  show(byId("origin"), report ? `Report on ${status.source}` : [html("span", { class: "topics" }, `${status.input} → ${status.output} · `), `group ${status.group}`]);
  show(byId("footer"), `sast ${status.version}. Times are those of the events, in ${zone}.${report ? "" : " Totals count from each instance's start."}`);
  // The axis must not move under a drag.
  if (timeline.pointers.size === 0 || isStale(loaded)) view.draw(loaded.answers, doubts, loaded);
}

function followAddress() {
  readAddress();
  byId("search").value = address.get("search") ?? "";
  timeline.hovered = null;
  timeline.pointers.clear();
  draw();
  refresh();
}

addEventListener("hashchange", followAddress);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => (draw(), refresh()));
// A request that hangs, or a phone that slept, must not leave old news standing.
if (!report) setInterval(() => isStale(loaded) && draw(), 500);
byId("search").addEventListener("input", ({ target }) => {
  amend({ search: target.value || null });
  clearTimeout(timer);
  latestRequest += 1;
  timer = setTimeout(refresh, TYPING_MILLIS);
});
addEventListener("click", ({ target }) => {
  const [, act, subject] = target.closest("button")?.dataset.act.match(/^(\S+) ?(.*)$/s) ?? [];
  if (!act) return;
  if (act === "more") amend({ [`rows.${subject}`]: Math.min(MAX_ROWS, 3 * limitOf(subject)) });
  else if (act === "fold") fold(subject);
  else move(act);
  if (act === "more" || subject.startsWith("suspect ")) refresh();
  else draw();
});
document.querySelectorAll(".stack").forEach((stack) => followInput(stack, draw));
followAddress();
