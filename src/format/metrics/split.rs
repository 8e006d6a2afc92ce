//! Cuts a sender's request in two, each half a request of its own.
//!
//! A request is a tree with points for leaves. It is cut at the highest level that has several branches, so a series or
//! a resource stays whole unless it is too large alone. All that is not on the way to the points goes into both halves.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::remote_write::{self, SERIES_V2, SYMBOLS};
use super::wire::{self, Wire};

/// For each level, the fields that lead to the next.
pub type Path<'a, Field> = &'a [&'a [Field]];

/// Cuts a Protobuf message in two. `None` if it holds one point, or none.
pub fn protobuf(message: &[u8], path: Path<'_, u64>) -> Option<[Vec<u8>; 2]> {
    let (numbers, below) = path.split_first()?;
    let is_branch = |field: &(u64, Wire<'_>)| numbers.contains(&field.0) && matches!(field.1, Wire::Bytes(_));
    let branches = wire::fields(message).map_while(Result::ok).filter(is_branch).count();
    let (mut halves, mut rest, mut seen) = ([Vec::new(), Vec::new()], message, 0);
    while !rest.is_empty() && branches > 0 {
        let before = rest;
        let field = wire::field(&mut rest)?;
        let spelt = &before[..before.len() - rest.len()];
        match field {
            _ if !is_branch(&field) => halves.iter_mut().for_each(|half| half.extend_from_slice(spelt)),
            (number, Wire::Bytes(only)) if branches == 1 => {
                let parts = protobuf(only, below)?;
                halves.iter_mut().zip(parts).for_each(|(half, part)| wire::write(number, &part, half));
            }
            _ => {
                halves[usize::from(seen >= branches / 2)].extend_from_slice(spelt);
                seen += 1;
            }
        }
    }
    (branches > 0).then_some(halves)
}

/// Cuts a JSON object in two. There a branch is an object, or an array of them.
pub fn json(object: &[u8], path: Path<'_, &str>) -> Option<[Vec<u8>; 2]> {
    let (names, below) = path.split_first()?;
    let members: BTreeMap<String, &RawValue> = serde_json::from_slice(object).ok()?;
    let (name, branch) = names
        .iter()
        .find_map(|&name| Some((name, members.get(name).filter(|raw| raw.get() != "null")?.get())))?;
    let parts = match serde_json::from_str::<Vec<&RawValue>>(branch).as_deref() {
        Err(_) => json(branch.as_bytes(), below)?,
        Ok([]) => return None,
        Ok([only]) => json(only.get().as_bytes(), below)?.map(|part| [b"[", &part[..], b"]"].concat()),
        Ok(all) => <[_; 2]>::from(all.split_at(all.len() / 2)).map(|half| spelt(&half)),
    };
    let with = |part: Vec<u8>| {
        let mut members = members.clone();
        members.insert(name.into(), serde_json::from_slice(&part).ok()?);
        Some(spelt(&members))
    };
    let [first, second] = parts.map(with);
    Some([first?, second?])
}

/// A request of remote write 2.0 with the symbols that it does not use made empty. The others keep their places.
pub fn without_unused_symbols(request: &[u8]) -> Option<Vec<u8>> {
    let symbols = remote_write::symbols(request).ok()?;
    let (mut kept, mut all_series) = (vec![&b""[..]], Vec::new());
    let mut keep = |place: u64| {
        if let Some((place, symbol)) = usize::try_from(place).ok().and_then(|at| Some((at, symbols.get(at)?)))
        {
            kept.resize(kept.len().max(place + 1), b"");
            kept[place] = symbol;
        }
    };
    wire::each(request, SERIES_V2, |series| {
        // A series that is unsound is refused when it is read.
        drop(remote_write::each_use(series, &mut keep));
        wire::write(SERIES_V2, series, &mut all_series);
        Ok(())
    })
    .ok()?;
    let mut lean = Vec::new();
    kept.iter().for_each(|symbol| wire::write(SYMBOLS, symbol, &mut lean));
    lean.append(&mut all_series);
    Some(lean)
}

fn spelt(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("writing to memory cannot fail")
}
