// Why an event was or was not flagged. Each sentence says only what its point's fields show.
//
// A raw value's p comes from its rank, and is neither what decided it nor a known rarity. So it is never told as one.

const SET_ASIDE = {
  job: "It is part of a job that this key runs on a schedule, and no worse than usual.",
  routine: "The key has done the like on several days, so it counts as routine.",
  other_side: "Changes in this direction are not tested, by test.alternative.",
  small_change: "The change is under metric.min_change, so it could not be flagged.",
  doubt: "It rests on so few events, or on such a gap in them, that chance may explain it.",
  pile: "The key gives this very z-value so often that it counts as no evidence.",
};
const ESTIMATED_FROM = {
  classifier: "From its size, the key's latest events and its past, the",
  size: "From the size of that change, against the key's past, the",
};

function reasons(point, summary) {
  const { height, lower, upper } = tested(point);
  if (point.counted && !known(height)) return ["No rate could be taken from this reading, as at a start, a restart, a gap or a repeat. So it could not be flagged."];
  if (point.basis === "no_evidence") return [`It measured ${figure(height, 4)}, and is a copy of the event before it. So it could not be flagged.`];
  const seen = isRaw(point) ? [`It measured ${evidence(point)}.`, againstBand(point)] : [`Its evidence is ${evidence(point)}.`, rarity(point, summary)];
  const isInside = known(lower) && lower <= height && height <= upper;
  return [
    seen.filter(Boolean).join(" "),
    ...decision(point, isInside),
    isFound(point) && isInside && point.basis !== "size" && "A value in its band can be flagged for what the key has done lately, such as drifting, sticking or getting noisier.",
    isFound(point) && point.continues && "It is part of an incident that was already open.",
  ].filter(Boolean);
}

function againstBand(point) {
  const { height, lower, upper } = tested(point);
  if (!known(lower)) return null;
  const [from, to] = apart([lower, upper, height]);
  return `That is ${height > upper ? "above" : height < lower ? "below" : "within"} its usual band, ${from} to ${to}.`;
}

function rarity({ p, e }, summary) {
  if (!known(p) || p > 0.2) return null;
  if (summary?.null_misfits) return "How rare that is cannot be said, since the key's null does not fit.";
  const often = p < 1e-9 ? "less than once in a billion events" : `${known(e) ? "at most" : "about"} once in ${short(Number((1 / p).toPrecision(2)))} events`;
  return `If the key's null is right, chance gives that ${often}.`;
}

function decision(point, isInside) {
  if (point.reason === "warmup") return ["The key was still warming up, so nothing could be flagged."];
  if (point.brief) return ["The rest of its decision is not kept."];
  if (!isFound(point) && SET_ASIDE[point.basis]) return [SET_ASIDE[point.basis]];
  if (point.basis === "ordinary") return [isInside ? "Nothing about it stood out." : "It did not stand out enough to be looked at further."];
  if (known(point.level) && known(point.p)) return [againstLevel(point)];
  if (!known(point.clfdr) || !known(point.barrier) || point.reason === "other") return [];
  if (isRaw(point) && !point.basis && point.clfdr === 1) {
    return ["It counted as no evidence of a fault. So does a value that does not stand out, is routine, or changes too little or the wrong way. Its record does not say which."];
  }
  const [clfdr, barrier] = apart([100 * point.clfdr, 100 * point.barrier], 2);
  const isGiven = !isRaw(point) && !known(point.z);
  const chance = isGiven ? `That is a chance of ${clfdr}% that it is normal.` : `${ESTIMATED_FROM[point.basis] ?? "The"} chance that it is ${isRaw(point) ? "no fault" : "normal"} was estimated at ${clfdr}%.`;
  return [
    `${chance} To be flagged, that had to be under ${barrier}%.`,
    point.reason === "over_capacity" && "It was, but flagging it would have taken the key's estimated share of false alarms past alpha.",
  ];
}

function againstLevel(point) {
  const chance = levelled(point);
  const [told, level] = apart([chance, point.level]);
  const subject = known(point.e) ? `One over its e-value, ${told},` : isRaw(point) ? `Its estimated p-value, ${told},` : `Its p-value, ${told},`;
  if (!isFound(point) && chance < point.level) return `${subject} is within the level of ${level}, but its change was too small to count.`;
  return `${subject} is ${isFound(point) ? "within" : "above"} the level of ${level} that the procedure set for it.`;
}

// What a p-value procedure holds against its level.
const levelled = (point) => (known(point.e) ? 1 / Math.max(1, point.e) : point.p);
