// A report's search. It follows `web/search.rs`, and both are held to the cases in `tests/search.json`.

const MAX_TERMS = 32;
const spaced = (name) => ` ${name.replace(/[^\p{L}\p{N}]/gu, " ")} `;

// Splits at spaces, wildcards and a selector's punctuation, but not within quotes or beside an operator.
function searchWords(text) {
  const words = [];
  let [isQuoted, isApart] = [false, true];
  for (const c of text.replaceAll(".*", "*").replace(/['‘’“”„]/g, '"')) {
    isQuoted = isQuoted !== (c === '"');
    if (!isQuoted && /[\s{},;*]/.test(c)) {
      isApart = true;
      continue;
    }
    if (words.length && (!isApart || "=!".includes(c) || /[=~:]$/.test(words.at(-1)))) words[words.length - 1] += c;
    else words.push(c);
    isApart = false;
  }
  return words;
}

function searchTerm(word) {
  const bare = word.startsWith('"') ? word.replace(/^"+|"+$/g, "") : word;
  const [, typed = "", quoted] = word.match(/^([^=]*)=[=~]*(.*)$/s) ?? word.match(/^([^:]*):~*(.*)$/s) ?? [];
  const name = typed.replace(/^["!]+|["!]+$/g, "");
  if (!name) return (text) => text.includes(bare);
  const value = quoted.replace(/^["*]+|["*]+$/g, "");
  const goesOn = /^"[^*]*"$/.test(quoted) ? /^[^",;}\n]/ : value ? /^[\p{L}\p{N}]/u : /(?!)/;
  const hasLabel = (text) =>
    text.includes(value) && [...text.matchAll(/="?/g)].some(({ index, 0: equals }) => {
      const rest = text.slice(index + equals.length);
      return rest.startsWith(value) && !goesOn.test(rest.slice(value.length)) && spaced(text.slice(0, index).split(/[{,;/\n]/).at(-1)).includes(spaced(name));
    });
  // One with a colon may be a part of a name too.
  return (text) => (!word.includes("=") && text.includes(bare)) || hasLabel(text) !== typed.endsWith("!");
}

// Gives a test of texts.
function searchFor(typed) {
  const wanted = typed.toLowerCase();
  const terms = searchWords(wanted).slice(0, MAX_TERMS).map(searchTerm);
  return (text) => {
    // A key escapes what people do not.
    const lowered = (text.includes("\\") ? `${text}\n${text.replace(/\\(["\\])/g, "$1")}` : text).toLowerCase();
    return lowered.includes(wanted) || (terms.length > 0 && terms.every((term) => term(lowered)));
  };
}
