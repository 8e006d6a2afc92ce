//! Finds a mapping's fields in datums of one writer's schema.

use std::borrow::Cow;

use super::bytes::DatumResult;
use super::schema::{RecordField, Type, TypeId, Types};
use super::walk::{PlaceInParent, Walk};
use crate::engine::Refusal;
use crate::format::mapping::{Cursor, Field, KEY_SEPARATOR, MappedFields, Mapping};

/// What a mapping wants of a value: the path that ends at it, and the paths that go on inside it.
type WantedPaths = (Option<usize>, Option<Cursor>);

/// Reads datums of one schema, for one mapping.
pub struct DatumReader {
    types: Types,
    /// If the schema is a record: what is wanted of each member, worked out once.
    plan: Option<Vec<(TypeId, WantedPaths)>>,
}

impl DatumReader {
    /// Parses `schema`. `references` define the named types that it uses, each after those that it needs.
    pub fn new(schema: &str, references: &[String], mapping: &Mapping) -> Result<Self, String> {
        let types = Types::parse(schema, references)?;
        let step = |member: &RecordField| (member.of, wanted_of_member(mapping, mapping.root(), member));
        let plan = match &types.nodes[types.root] {
            Type::Record(members) => Some(members.iter().map(step).collect()),
            _ => None,
        };
        Ok(Self { types, plan })
    }

    /// Finds the mapped fields in a datum. `mapping` must be the one that the reader was made with.
    pub fn find<'a>(&self, mapping: &Mapping, datum: &'a [u8]) -> Result<MappedFields<'a>, Refusal> {
        let (mut walk, mut found) = (Walk::new(&self.types.nodes, datum), mapping.nothing_found());
        let whole = [(self.types.root, (None, Some(mapping.root())))];
        for &(of, wanted) in self.plan.as_deref().unwrap_or(&whole) {
            match (walk.begin(of)?, wanted) {
                (Type::Null, _) => {}
                // Strings and doubles are the commonest, so they are read here without a call.
                (Type::String, (Some(at), _)) => found[at] = Field::Text(walk.bytes.string()?.into()),
                (Type::Double, (Some(at), _)) => {
                    found[at] = Field::Number(f64::from_le_bytes(walk.bytes.array()?))
                }
                (value, _) => visit(&mut walk, value, wanted, mapping, &mut found)?,
            }
        }
        walk.finish()?;
        Ok(found)
    }

    /// Whether each datum is an array of records.
    pub fn is_of_arrays(&self) -> bool {
        let nodes = &self.types.nodes;
        matches!(nodes[self.types.root], Type::Array(item) if matches!(nodes[item], Type::Record(_)))
    }

    pub fn json(&self, datum: &[u8]) -> Result<String, Refusal> {
        let mut walk = Walk::new(&self.types.nodes, datum);
        let root = walk.begin(self.types.root)?;
        let json = walk.single(root)?.text().unwrap_or_default().into_owned();
        walk.finish()?;
        Ok(json)
    }

    /// The text of a record's key: one value, or a record's values joined as in a composite key.
    pub fn key<'a>(&self, datum: &'a [u8]) -> Result<Option<Cow<'a, str>>, Refusal> {
        let mut walk = Walk::new(&self.types.nodes, datum);
        let key = match walk.begin(self.types.root)? {
            record @ Type::Record(_) => {
                // A null keeps its place, or else two different keys could read the same.
                let mut parts = Vec::new();
                walk.within(record, |walk, _, part| {
                    walk.single(part).map(|part| parts.push(part.text().unwrap_or_default()))
                })?;
                Some(parts.join(KEY_SEPARATOR).into())
            }
            other => walk.single(other)?.text(),
        };
        walk.finish()?;
        Ok(key)
    }
}

fn visit<'t, 'a>(
    walk: &mut Walk<'t, 'a>,
    value: &'t Type,
    (ends_here, inside): WantedPaths,
    mapping: &Mapping,
    found: &mut MappedFields<'a>,
) -> DatumResult<()> {
    let start = walk.bytes;
    if let Some(at) = ends_here {
        found[at] = walk.field(value)?;
    }
    match (inside, value) {
        (Some(cursor), Type::Record(_) | Type::Map(_) | Type::Array(_)) => {
            // `labels` and `labels.host` may both be wanted, and then the value is read twice.
            walk.bytes = start;
            walk.within(value, |walk, place, inner| {
                let wanted = match place {
                    PlaceInParent::Member(member) => wanted_of_member(mapping, cursor, member),
                    PlaceInParent::Entry(name) => mapping.member(cursor, name),
                    PlaceInParent::Item(index) => mapping.member(cursor, itoa::Buffer::new().format(index)),
                };
                visit(walk, inner, wanted, mapping, found)
            })
        }
        _ if ends_here.is_none() => walk.skip(value),
        _ => Ok(()),
    }
}

/// What the mapping wants of a record's field, by its name or else by one of its aliases.
fn wanted_of_member(mapping: &Mapping, cursor: Cursor, member: &RecordField) -> WantedPaths {
    let mut names = std::iter::once(&member.name).chain(&member.aliases);
    names
        .find_map(|name| Some(mapping.member(cursor, name)).filter(|wanted| !matches!(wanted, (None, None))))
        .unwrap_or_default()
}
