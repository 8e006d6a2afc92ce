// Whether what the page shows is known to be fresh and whole. No good news shows unless it is.

const STALE_MILLIS = 10000;
// Each instance hears from Kafka every 2 seconds.
const KAFKA_SECONDS = 7;
const LATE_PROBLEM_SECONDS = 30;
const RATE_SECONDS = 10;
// A lag of this many records, and of more than the latest seconds have decided, is a backlog.
const BACKLOG_RECORDS = 1000;
// The input is idle after the first, or after twice its longest pause of late, up to the second.
const IDLE_SECONDS = [60, 300];

const STATES = {
  ready: ["good", "Ready"],
  starting: ["plain", "Starting", "is connecting to Kafka and joining its group."],
  restoring: ["plain", "Restoring", "is loading its keys' state, and decides their events once it has."],
  waiting: ["warn", "Waiting", "is held up by Kafka, the schema registry or a rebalance. Its log says why."],
  stuck: ["alarm", "Stuck", "has a worker that has been silent for minutes. Restart it: nothing will be lost."],
};
const ROLES = { decide: "partition", route: "the routing of partition" };

const latestEvents = (status) => status.activity.slice(-RATE_SECONDS).map((second) => second.events);
const hearsKafka = (status) => known(status.kafka_age_seconds) && status.kafka_age_seconds <= KAFKA_SECONDS;
const isStale = ({ error, at }) => !report && (known(error) || !(Date.now() - at < STALE_MILLIS));

// Each reason not to believe that all is well, the gravest first. A doubt is {tone, label, title, text}.
function doubtsOf(loaded) {
  if (report) return [];
  const doubt = (tone, label, title, text) => ({ tone, label, title, text });
  if (isStale(loaded)) {
    const cause = loaded.error ? `No instance answers (${loaded.error}).` : "No answer has come lately.";
    return [doubt("alarm", "Out of date", "Out of date", loaded.at ? `${cause} What shows here is from ${clockTime(loaded.at)}, and may no longer be true.` : cause)];
  }
  const { status, answers } = loaded;
  const silent = [status, ...Object.values(answers)].map((answer) => answer?.missing ?? []).reduce((most, one) => (one.length > most.length ? one : most));
  const unready = status.instances.filter(({ state }) => state !== "ready");
  const unheld = status.unheld.map(({ role, partition }) => (role === "join" ? "the problems" : `${ROLES[role]} ${partition}`));
  const age = status.kafka_age_seconds;
  return [
    !hearsKafka(status) && (known(age) || status.state !== "starting") && doubt("alarm", "No Kafka", "No word from Kafka",
      `Kafka, or the leader of a partition that is read, has not answered${known(age) ? ` for ${lasting(1000 * Math.round(age))}` : " yet"}. A fault could be going unseen.`),
    ...silent.map(({ name, error }) => doubt("warn", "Incomplete", `${count(silent.length, "instance does", "instances do")} not answer`, `Instance ${name} does not answer: ${error}. What it holds is not shown.`)),
    ...unready.map(({ name, state }) => {
      const [tone, label, text] = STATES[state];
      return doubt(tone, label, state === "restoring" ? `Restoring: ${Math.floor(100 * status.restore_progress)}%` : label, `Instance ${name} ${text}`);
    }),
    unheld.length > 0 && doubt("warn", "Incomplete", "Not everything is watched",
      `No instance that answered has ${new Intl.ListFormat("en", { type: "disjunction" }).format(unheld.length > 4 ? [...unheld.slice(0, 3), `${unheld.length - 3} more`] : unheld)}. One that dies is replaced in about half a minute.`),
    ...delays(status).map(([title, text]) => doubt("warn", null, title, text)),
  ].filter(Boolean);
}

// The deployment is sound, but has not seen the present.
function delays(status) {
  const idle = status.event_age_seconds;
  const busy = status.activity.flatMap((second, at) => (second.events > 0 ? [at] : []));
  const longestPause = Math.max(0, ...busy.slice(1).map((at, place) => at - busy[place]));
  return [
    status.lag > Math.max(BACKLOG_RECORDS, sum(latestEvents(status))) && ["Catching up", `${count(status.lag, "record")} are still to be read, and a fault may be among them.`],
    status.problem_lag_seconds > LATE_PROBLEM_SECONDS && ["Problems are late", `They last had every partition's evidence ${lasting(1000 * Math.round(status.problem_lag_seconds))} ago.`],
    !known(idle) && status.state === "ready" && ["Waiting for events", `Nothing from topic ${status.input} has been decided since the instances started.`],
    idle > Math.min(IDLE_SECONDS[1], Math.max(IDLE_SECONDS[0], 2 * longestPause)) && ["No events lately", `Nothing has been decided for ${lasting(1000 * Math.round(idle))}, so nothing can alarm.`],
  ].filter(Boolean);
}

function showState(doubts) {
  const first = doubts.find(({ label }) => label);
  const [tone, label] = first ? [first.tone, first.label] : doubts.length ? ["plain", "Running"] : STATES.ready;
  Object.assign(byId("state"), { hidden: Boolean(report), className: `pill ${tone}`, textContent: label });
}
