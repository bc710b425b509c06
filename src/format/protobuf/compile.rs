//! Compiles `.proto` text, with no need for `protoc`.

use std::path::Path;

use prost_reflect::{DescriptorPool, FileDescriptor, MessageDescriptor};
use protox::Compiler;
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver, IncludeFileResolver};

use crate::format::registry::SchemaFile;

/// Files that a registry takes as given, and so does not list among a schema's references.
const IMPLIED: [(&str, &str); 6] = [
    (
        "confluent/meta.proto",
        r#"package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }"#,
    ),
    (
        "confluent/type/decimal.proto",
        "package confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
    ),
    ("google/type/date.proto", "package google.type; message Date { int32 year = 1; int32 month = 2; int32 day = 3; }"),
    ("google/type/latlng.proto", "package google.type; message LatLng { double latitude = 1; double longitude = 2; }"),
    (
        "google/type/money.proto",
        "package google.type; message Money { string currency_code = 1; int64 units = 2; int32 nanos = 3; }",
    ),
    (
        "google/type/timeofday.proto",
        "package google.type; message TimeOfDay { int32 hours = 1; int32 minutes = 2; int32 seconds = 3; int32 nanos = 4; }",
    ),
];

struct InMemory(Vec<SchemaFile>);

impl FileResolver for InMemory {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let file = self.0.iter().find(|file| file.name == name);
        File::from_source(name, &file.ok_or_else(|| protox::Error::file_not_found(name))?.text)
    }
}

fn compile(name: &str, files: impl FileResolver + 'static) -> Result<FileDescriptor, String> {
    let implied =
        IMPLIED.map(|(name, text)| SchemaFile { name: name.into(), text: format!("syntax = \"proto3\"; {text}") });
    let mut resolver = ChainFileResolver::new();
    resolver.add(files);
    resolver.add(GoogleFileResolver::new());
    resolver.add(InMemory(implied.into()));
    let mut compiler = Compiler::with_file_resolver(resolver);
    // The error's Debug form is the one with the file and the line.
    compiler.open_file(name).map_err(|error| format!("{error:?}"))?;
    compiler.descriptor_pool().get_file_by_name(name).ok_or_else(|| format!("{name} defines nothing"))
}

/// Compiles the last of `files`, which may import the others.
pub(super) fn registered(files: Vec<SchemaFile>) -> Result<FileDescriptor, String> {
    let name = files.last().map(|file| file.name.clone()).unwrap_or_default();
    compile(&name, InMemory(files))
}

/// Finds a message in a `.proto` file, whose imports are relative to its folder, or in a descriptor set.
pub(super) fn local(path: &Path, message: Option<&str>) -> Result<MessageDescriptor, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    let file = match (path.parent(), path.file_name().and_then(|name| name.to_str())) {
        (Some(folder), Some(name)) if name.ends_with(".proto") => {
            compile(name, IncludeFileResolver::new(folder.to_owned()))?
        }
        _ => {
            let pool = DescriptorPool::decode(bytes.as_slice())
                .map_err(|error| format!("it is neither named *.proto nor a descriptor set: {error}"))?;
            pool.files().last().ok_or("it is empty")?
        }
    };
    let own: Vec<_> = file.messages().collect();
    let found = match (message, own.as_slice()) {
        (Some(name), _) => {
            file.parent_pool().get_message_by_name(name).or_else(|| own.iter().find(|own| own.name() == name).cloned())
        }
        (None, [only]) => Some(only.clone()),
        (None, _) => None,
    };
    found.ok_or_else(|| {
        let names: Vec<_> = own.iter().map(MessageDescriptor::full_name).collect();
        format!("set the format's `message` to one of its messages: {}", names.join(", "))
    })
}
