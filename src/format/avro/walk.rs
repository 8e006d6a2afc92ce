//! One pass over a datum, in which each value is skipped or read as a field.

use super::bytes::{DatumBytes, DatumFlaw, DatumResult};
use super::logical;
use super::schema::{RecordField, Type, TypeId};
use crate::engine::MAX_LABELS;
use crate::format::MAX_NESTING;
use crate::format::mapping::Field;

/// The most values that a datum may hold for each of its bytes, beyond `SPARE_VALUES`. A null takes no bytes, so
/// without this a few bytes could claim any number of them.
const VALUES_PER_BYTE: usize = 16;
const SPARE_VALUES: usize = 10_000;
/// The text that a datum may add to its own bytes, from its schema's names and symbols.
const SPARE_TEXT_BYTES: usize = 1 << 20;

/// The position in a datum, and what is left of its bounds on depth, values and text.
pub struct Walk<'t, 'a> {
    pub bytes: DatumBytes<'a>,
    types: &'t [Type],
    depth: usize,
    values_left: usize,
    text_left: usize,
}

/// Where a value stands in its record, map or array.
#[derive(Clone, Copy)]
pub enum PlaceInParent<'t, 'a> {
    Member(&'t RecordField),
    Entry(&'a str),
    Item(usize),
}

impl<'t, 'a> Walk<'t, 'a> {
    pub fn new(types: &'t [Type], datum: &'a [u8]) -> Self {
        let values_left = SPARE_VALUES + VALUES_PER_BYTE * datum.len();
        Self { bytes: DatumBytes(datum), types, depth: 0, values_left, text_left: SPARE_TEXT_BYTES }
    }

    pub fn finish(self) -> DatumResult<()> {
        if self.bytes.0.is_empty() { Ok(()) } else { Err(DatumFlaw::Trailing) }
    }

    /// The type of the next value, which for a union is that of the branch taken.
    #[inline]
    pub fn begin(&mut self, of: TypeId) -> DatumResult<&'t Type> {
        self.values_left = self.values_left.checked_sub(1).ok_or(DatumFlaw::TooMany)?;
        let mut next = &self.types[of];
        while let Type::Union(branches) = next {
            next = &self.types[*self.bytes.choice(branches)?];
        }
        Ok(next)
    }

    /// Visits the values within a record, map or array. `visit` must consume each.
    pub fn within(
        &mut self,
        outer: &'t Type,
        mut visit: impl FnMut(&mut Self, PlaceInParent<'t, 'a>, &'t Type) -> DatumResult<()>,
    ) -> DatumResult<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(DatumFlaw::TooDeep);
        }
        if let Type::Record(members) = outer {
            for member in members {
                let inner = self.begin(member.of)?;
                visit(self, PlaceInParent::Member(member), inner)?;
            }
        } else if let Type::Array(of) | Type::Map(of) = *outer {
            let mut index = 0;
            while let count @ 1.. = self.bytes.block()? {
                for _ in 0..count {
                    let is_map = matches!(outer, Type::Map(_));
                    let place = if is_map {
                        PlaceInParent::Entry(self.bytes.string()?)
                    } else {
                        PlaceInParent::Item(index)
                    };
                    let inner = self.begin(of)?;
                    visit(self, place, inner)?;
                    index += 1;
                }
            }
        }
        self.depth -= 1;
        Ok(())
    }

    pub fn skip(&mut self, value: &'t Type) -> DatumResult<()> {
        match value {
            Type::Null => Ok(()),
            Type::Boolean => self.bytes.boolean().map(drop),
            Type::Whole | Type::Date | Type::Timestamp { .. } => self.bytes.long().map(drop),
            Type::Float => self.bytes.array::<4>().map(drop),
            Type::Double => self.bytes.array::<8>().map(drop),
            Type::String => self.bytes.binary(None).map(drop),
            Type::Binary { size, .. } => self.bytes.binary(*size).map(drop),
            Type::Enum(symbols) => self.bytes.choice(symbols).map(drop),
            _ => self.within(value, |walk, _, inner| walk.skip(inner)),
        }
    }

    /// Reads a value as a field, as the JSON reader would: a record or a map gives its entries.
    #[inline]
    pub fn field(&mut self, value: &'t Type) -> DatumResult<Field<'a>> {
        match value {
            Type::Record(_) | Type::Map(_) => self.entries(value),
            _ => self.single(value),
        }
    }

    fn entries(&mut self, outer: &'t Type) -> DatumResult<Field<'a>> {
        let mut entries = Vec::new();
        self.within(outer, |walk, place, inner| {
            // One label over the limit is enough to have the event refused, so the rest are skipped.
            if entries.len() > MAX_LABELS {
                return walk.skip(inner);
            }
            let name = match place {
                PlaceInParent::Member(member) => walk.copy(&member.name)?.into(),
                PlaceInParent::Entry(name) => name.into(),
                PlaceInParent::Item(index) => index.to_string().into(),
            };
            entries.extend(walk.single(inner)?.text().map(|text| (name, text)));
            Ok(())
        })?;
        Ok(Field::Map(entries))
    }

    /// Reads a value as a single field. A record, map or array becomes its JSON text.
    #[inline]
    pub fn single(&mut self, value: &'t Type) -> DatumResult<Field<'a>> {
        Ok(match value {
            Type::Null => Field::Missing,
            Type::Boolean => Field::Text(if self.bytes.boolean()? { "true" } else { "false" }.into()),
            Type::Whole => Field::Whole(self.bytes.long()?),
            // Widened through its shortest decimal form, so that a float's 0.05 is not read as 0.05000000074505806.
            Type::Float => {
                let mut buffer = zmij::Buffer::new();
                let spelt = buffer.format(f32::from_le_bytes(self.bytes.array()?));
                Field::Number(spelt.parse().expect("a float's spelling is a number"))
            }
            Type::Double => Field::Number(f64::from_le_bytes(self.bytes.array()?)),
            Type::String => Field::Text(self.bytes.string()?.into()),
            Type::Date => Field::Text(logical::date(self.bytes.long()?).into()),
            &Type::Timestamp { per_milli } => Field::Time { ticks: self.bytes.long()?, per_milli },
            Type::Binary { size, meaning } => {
                Field::Text(logical::binary(self.bytes.binary(*size)?, *meaning)?)
            }
            Type::Enum(symbols) => {
                let symbol = self.bytes.choice(symbols)?;
                Field::Text(self.copy(symbol)?.into())
            }
            _ => {
                let mut json = String::new();
                self.write_json(value, &mut json)?;
                Field::Text(json.into())
            }
        })
    }

    #[cold]
    fn write_json(&mut self, value: &'t Type, json: &mut String) -> DatumResult<()> {
        let quoted = |text: &str| serde_json::to_string(text).expect("text is JSON");
        let (open, close) = match value {
            Type::Array(_) => ("[", "]"),
            Type::Record(_) | Type::Map(_) => ("{", "}"),
            _ => {
                let field = self.single(value)?;
                let is_bare = match field {
                    Field::Number(number) => number.is_finite(),
                    _ => matches!(value, Type::Boolean | Type::Whole),
                };
                return match field.text() {
                    None => self.append("null", json),
                    Some(text) if is_bare => self.append(&text, json),
                    Some(text) => self.append(&quoted(&text), json),
                };
            }
        };
        self.append(open, json)?;
        let start = json.len();
        self.within(value, |walk, place, inner| {
            walk.append(if json.len() > start { "," } else { "" }, json)?;
            match place {
                PlaceInParent::Member(member) => walk.append(&(quoted(&member.name) + ":"), json)?,
                PlaceInParent::Entry(name) => walk.append(&(quoted(name) + ":"), json)?,
                PlaceInParent::Item(_) => {}
            }
            walk.write_json(inner, json)
        })?;
        self.append(close, json)
    }

    fn copy(&mut self, text: &str) -> DatumResult<String> {
        let mut copy = String::new();
        self.append(text, &mut copy).map(|()| copy)
    }

    fn append(&mut self, text: &str, to: &mut String) -> DatumResult<()> {
        self.text_left = self.text_left.checked_sub(text.len()).ok_or(DatumFlaw::TooLong)?;
        to.push_str(text);
        Ok(())
    }
}
