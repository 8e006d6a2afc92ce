//! A writer's schema, as a graph of the types that its data holds.

use std::collections::{HashMap, HashSet};
use std::sync::Once;

use apache_avro::rabin::Rabin;
use apache_avro::schema::{InnerDecimalSchema, Name, UuidSchema};
use apache_avro::{AvroResult, Schema, validator};
use serde_json::{Value, json};

/// The members of a schema that decide how its data is laid out.
const LAYOUT: [&str; 8] = ["type", "name", "namespace", "fields", "symbols", "items", "values", "size"];
/// The members of a schema that say what its data means.
const MEANING: [&str; 4] = ["logicalType", "precision", "scale", "aliases"];

/// CRC-64-AVRO of a schema's canonical form, least significant byte first.
pub type Fingerprint = [u8; 8];
/// A position in `Types::nodes`.
pub type TypeId = usize;

/// An Avro type, reduced to what reading its data needs.
pub enum Type {
    Null,
    Boolean,
    /// An int or a long.
    Whole,
    Float,
    Double,
    String,
    Date,
    Timestamp {
        per_milli: i64,
    },
    /// Bytes, or a fixed if it has a size.
    Binary {
        size: Option<usize>,
        meaning: Meaning,
    },
    Enum(Vec<String>),
    Array(TypeId),
    Map(TypeId),
    Union(Vec<TypeId>),
    Record(Vec<RecordField>),
}

/// The logical type of a `bytes` or a `fixed`.
#[derive(Clone, Copy)]
pub enum Meaning {
    Opaque,
    Uuid,
    Decimal { scale: i64 },
    BigDecimal,
}

pub struct RecordField {
    pub name: String,
    pub aliases: Vec<String>,
    pub of: TypeId,
}

/// All the types of one schema. They refer to each other by index, since a schema may be recursive.
pub struct Types {
    pub nodes: Vec<Type>,
    pub root: TypeId,
}

impl Types {
    /// Parses `schema`. `references` define the named types that it uses, each after those that it needs.
    pub fn parse(schema: &str, references: &[String]) -> Result<Self, String> {
        // The schemas are parsed as the fields of one record, so that each can use the others' named types.
        let texts = references.iter().map(String::as_str).chain([schema]).enumerate();
        let fields =
            texts.map(|(at, text)| Ok(json!({ "name": format!("f{at}"), "type": from_json(text)? })));
        let fields = fields.collect::<Result<Vec<_>, String>>()?;
        let whole = parse(json!({ "type": "record", "name": "SastSchemas__", "fields": fields }), &MEANING)?;
        let mut builder = Builder::default();
        let wrapper = builder.add(&whole)?;
        let Type::Record(members) = &builder.nodes[wrapper] else { unreachable!("it was made a record") };
        Ok(Self { root: members[references.len()].of, nodes: builder.nodes })
    }
}

/// A schema's fingerprint as the specification defines it, which ignores logical types.
pub fn fingerprint(schema: &str) -> Result<Fingerprint, String> {
    Ok(rabin(&parse(from_json(schema)?, &[])?))
}

/// The two fingerprints that producers give a schema: the specification's, and apache-avro's, whose canonical form
/// keeps traces of logical types.
pub fn fingerprints(schema: &str) -> Result<[Fingerprint; 2], String> {
    let specified = fingerprint(schema)?;
    Ok([specified, library_schema(schema).map_or(specified, |schema| rabin(&schema))])
}

fn rabin(schema: &Schema) -> Fingerprint {
    schema.fingerprint::<Rabin>().bytes.try_into().expect("a Rabin fingerprint has 8 bytes")
}

/// Parses a schema as it is, with apache-avro. All parsing goes through this file, because that crate fixes its rules
/// for names when it first uses them.
pub fn library_schema(text: &str) -> AvroResult<Schema> {
    AnyName::install();
    Schema::parse_str(text)
}

fn from_json(text: &str) -> Result<Value, String> {
    serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| format!("not JSON: {error}"))
}

fn parse(mut schema: Value, also_keep: &[&str]) -> Result<Schema, String> {
    AnyName::install();
    prune(&mut schema, also_keep);
    Schema::parse(schema).map_err(|error| format!("{:.300}", error.to_string()))
}

/// Removes the members that reading does not need. Registries hold schemas whose defaults do not fit their types, which
/// the parser would refuse.
fn prune(schema: &mut Value, also_keep: &[&str]) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(|item| prune(item, also_keep)),
        Value::Object(members) => {
            members.retain(|name, _| LAYOUT.iter().chain(also_keep).any(|kept| kept == name));
            members.values_mut().for_each(|member| prune(member, also_keep));
            if let Some(Value::Array(fields)) = members.get_mut("fields") {
                drop_shadowed_aliases(fields);
            }
        }
        _ => {}
    }
}

/// Removes each alias that is the name of a field of the same record, since the name wins.
fn drop_shadowed_aliases(fields: &mut [Value]) {
    let names: HashSet<_> =
        fields.iter().filter_map(|field| field.get("name")?.as_str()).map(String::from).collect();
    for aliases in fields.iter_mut().filter_map(|field| field.get_mut("aliases")?.as_array_mut()) {
        aliases.retain(|alias| alias.as_str().is_none_or(|alias| !names.contains(alias)));
    }
}

/// A validator that accepts any name. Other libraries accept names such as `com.my-shop.Größe`, so topics hold them.
struct AnyName;

impl AnyName {
    fn install() {
        static ONCE: Once = Once::new();
        // A program that embeds this crate may have set its own, which then stand.
        ONCE.call_once(|| {
            drop(validator::set_schema_name_validator(Box::new(Self)));
            drop(validator::set_schema_namespace_validator(Box::new(Self)));
            drop(validator::set_record_field_name_validator(Box::new(Self)));
            drop(validator::set_enum_symbol_name_validator(Box::new(Self)));
        });
    }
}

impl validator::SchemaNameValidator for AnyName {
    fn validate(&self, full_name: &str) -> AvroResult<usize> {
        Ok(full_name.rfind('.').map_or(0, |dot| dot + 1))
    }
}

macro_rules! accept_any {
    ($($validator:ident),*) => {$(
        impl validator::$validator for AnyName {
            fn validate(&self, _: &str) -> AvroResult<()> {
                Ok(())
            }
        }
    )*};
}

accept_any!(SchemaNamespaceValidator, RecordFieldNameValidator, EnumSymbolNameValidator);

#[derive(Default)]
struct Builder<'s> {
    nodes: Vec<Type>,
    named: HashMap<&'s Name, TypeId>,
}

impl<'s> Builder<'s> {
    fn add(&mut self, schema: &'s Schema) -> Result<TypeId, String> {
        if let Schema::Ref { name } = schema {
            return self.named.get(name).copied().ok_or_else(|| format!("the type {name} is not defined"));
        }
        // It is named before its members are added, since they may refer back to it.
        let id = self.nodes.len();
        self.nodes.push(Type::Null);
        self.named.extend(schema.name().map(|name| (name, id)));
        self.nodes[id] = self.node(schema)?;
        Ok(id)
    }

    fn node(&mut self, schema: &'s Schema) -> Result<Type, String> {
        let binary = |size, meaning| Type::Binary { size, meaning };
        Ok(match schema {
            Schema::Null => Type::Null,
            Schema::Boolean => Type::Boolean,
            Schema::Int | Schema::Long | Schema::TimeMillis | Schema::TimeMicros => Type::Whole,
            Schema::Float => Type::Float,
            Schema::Double => Type::Double,
            Schema::String | Schema::Uuid(UuidSchema::String) => Type::String,
            Schema::Date => Type::Date,
            Schema::TimestampMillis | Schema::LocalTimestampMillis => Type::Timestamp { per_milli: 1 },
            Schema::TimestampMicros | Schema::LocalTimestampMicros => Type::Timestamp { per_milli: 1000 },
            Schema::TimestampNanos | Schema::LocalTimestampNanos => Type::Timestamp { per_milli: 1_000_000 },
            Schema::Bytes => binary(None, Meaning::Opaque),
            Schema::Fixed(fixed) | Schema::Duration(fixed) => binary(Some(fixed.size), Meaning::Opaque),
            Schema::Uuid(UuidSchema::Bytes) => binary(None, Meaning::Uuid),
            Schema::Uuid(UuidSchema::Fixed(fixed)) => binary(Some(fixed.size), Meaning::Uuid),
            Schema::BigDecimal => binary(None, Meaning::BigDecimal),
            Schema::Decimal(decimal) => {
                let size = match &decimal.inner {
                    InnerDecimalSchema::Bytes => None,
                    InnerDecimalSchema::Fixed(fixed) => Some(fixed.size),
                };
                binary(size, Meaning::Decimal { scale: decimal.scale.try_into().unwrap_or(i64::MAX) })
            }
            Schema::Enum(named) => Type::Enum(named.symbols.clone()),
            Schema::Array(array) => Type::Array(self.add(&array.items)?),
            Schema::Map(map) => Type::Map(self.add(&map.types)?),
            Schema::Union(union) => {
                Type::Union(union.variants().iter().map(|one| self.add(one)).collect::<Result<_, _>>()?)
            }
            Schema::Record(record) => {
                let members = record.fields.iter().map(|field| {
                    let of = self.add(&field.schema)?;
                    Ok(RecordField { name: field.name.clone(), aliases: field.aliases.clone(), of })
                });
                Type::Record(members.collect::<Result<_, String>>()?)
            }
            Schema::Ref { .. } => unreachable!("add resolves names"),
        })
    }
}
