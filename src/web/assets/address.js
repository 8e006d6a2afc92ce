// The address holds all that the reader has chosen, so that a reload or a copied link shows the same.

let address;
let addressTimer;

function readAddress() {
  clearTimeout(addressTimer);
  address = new URLSearchParams(location.hash.slice(1));
}

const linkTo = (parts) => `#${new URLSearchParams(Object.entries(parts).filter(([, part]) => known(part)))}`;
const isUnfolded = (name) => address.getAll("open").includes(name);

// Null unless the address has it, and it is a number.
function numberIn(name) {
  const number = Number(address.get(name) || NaN);
  return Number.isFinite(number) && Math.abs(number) < 8e15 ? number : null;
}

// A null takes a part out. With `isStep`, the browser's Back button undoes the change.
function amend(changes, isStep = false) {
  for (const [name, parts] of Object.entries(changes)) {
    address.delete(name);
    [parts].flat().filter(known).forEach((part) => address.append(name, part));
  }
  clearTimeout(addressTimer);
  try {
    history[isStep ? "pushState" : "replaceState"](null, "", `#${address}`);
  } catch {
    // Safari refuses changes that come too fast, as from a key that is held down.
    addressTimer = setTimeout(() => amend({}), 1000);
  }
}

function fold(name) {
  const others = address.getAll("open").filter((one) => one !== name);
  amend({ open: isUnfolded(name) ? others : [...others, name] });
}
