//! From a registry's Protobuf schema, and those that it refers to, to a descriptor.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use prost_reflect::prost::Message;
use prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, FileDescriptorProto, UninterpretedOption,
};
use prost_reflect::{FileDescriptor, MessageDescriptor};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

use super::built_in;

const MAIN_FILE: &str = "registered-schema.proto";

/// A compiled `.proto` file.
pub struct Schema {
    pub file: FileDescriptor,
    /// Whether the schema came as text with `map<K, V>` fields. The compiler then adds their entry types, perhaps not
    /// at the indexes that the writer had.
    pub implies_entries: bool,
}

impl Schema {
    pub fn compile(text: &str, references: Vec<(String, String)>) -> Result<Self, String> {
        let main = parse(MAIN_FILE, text).map_err(|error| error.to_string())?;
        let implies_entries = descriptor(text).is_none() && main.message_type.iter().any(has_map);
        let mut resolver = ChainFileResolver::new();
        resolver.add(SchemaFiles { main, references: references.into_iter().collect() });
        resolver.add(GoogleFileResolver::new());
        let mut compiler = protox::Compiler::with_file_resolver(resolver);
        compiler.open_file(MAIN_FILE).map_err(|error| error.to_string())?;
        let pool = compiler.descriptor_pool();
        if let Some(entry) = pool.all_messages().find(|one| one.is_map_entry() && !is_sound_entry(one)) {
            return Err(format!(
                "{} is marked as a map's entry, but is not a key and a value",
                entry.full_name()
            ));
        }
        Ok(Self { file: pool.get_file_by_name(MAIN_FILE).ok_or("it defines nothing")?, implies_entries })
    }
}

struct SchemaFiles {
    main: FileDescriptorProto,
    /// The texts of `.proto` files, by the names that they are imported under.
    references: BTreeMap<String, String>,
}

impl FileResolver for SchemaFiles {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        if name == MAIN_FILE {
            return Ok(File::from_file_descriptor_proto(self.main.clone()));
        }
        let text = self.references.get(name).cloned().or_else(|| built_in::text(name));
        parse(name, &text.ok_or_else(|| protox::Error::file_not_found(name))?)
            .map(File::from_file_descriptor_proto)
    }
}

/// The schema as a descriptor in Base64, if it is one. Clients other than Java's register that, and some registries
/// give it back as it came.
fn descriptor(text: &str) -> Option<FileDescriptorProto> {
    FileDescriptorProto::decode(&*BASE64_STANDARD.decode(text).ok()?).ok()
}

/// Parses a file, and drops the options that reading does not need. The registry takes some that protox refuses, such
/// as `field_meta` with no import, or with members that we do not know.
fn parse(name: &str, text: &str) -> Result<FileDescriptorProto, protox::Error> {
    let mut file = match descriptor(text) {
        Some(file) => file,
        None => File::from_source(name, text)?.file_descriptor_proto().clone(),
    };
    (file.name, file.options, file.source_code_info) = (Some(name.into()), None, None);
    file.service.clear();
    file.extension.iter_mut().for_each(|field| field.options = None);
    file.message_type.iter_mut().for_each(strip_message);
    file.enum_type.iter_mut().for_each(strip_enum);
    Ok(file)
}

fn strip_message(message: &mut DescriptorProto) {
    message.options.iter_mut().for_each(|options| keep_only("map_entry", &mut options.uninterpreted_option));
    message.field.iter_mut().chain(&mut message.extension).for_each(|field| field.options = None);
    message.oneof_decl.iter_mut().for_each(|oneof| oneof.options = None);
    message.extension_range.iter_mut().for_each(|range| range.options = None);
    message.nested_type.iter_mut().for_each(strip_message);
    message.enum_type.iter_mut().for_each(strip_enum);
}

fn strip_enum(symbols: &mut EnumDescriptorProto) {
    symbols
        .options
        .iter_mut()
        .for_each(|options| keep_only("allow_alias", &mut options.uninterpreted_option));
    symbols.value.iter_mut().for_each(|symbol| symbol.options = None);
}

fn keep_only(name: &str, options: &mut Vec<UninterpretedOption>) {
    options
        .retain(|option| matches!(&option.name[..], [part] if !part.is_extension && part.name_part == name));
}

/// Whether a message has a `map<K, V>` field at any depth. An entry type that the text spells out does not count, since
/// parsing alone does not set its `map_entry`.
fn has_map(message: &DescriptorProto) -> bool {
    message.options.as_ref().is_some_and(|options| options.map_entry())
        || message.nested_type.iter().any(has_map)
}

/// Whether a map's entry type is one key and one value. prost-reflect panics on any other shape.
fn is_sound_entry(entry: &MessageDescriptor) -> bool {
    use prost_reflect::Kind::{Bytes, Double, Enum, Float, Message};
    let single = |number| entry.get_field(number).filter(|field| !field.is_list() && !field.is_map());
    single(2).is_some()
        && single(1).is_some_and(|key| !matches!(key.kind(), Bytes | Double | Float | Enum(_) | Message(_)))
}
