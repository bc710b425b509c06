//! Protocol Buffers, by a local schema or by the schema that each record names.

mod compile;
mod value;

use prost_reflect::{DynamicMessage, FileDescriptor, MessageDescriptor};

use super::DecodeError::{self, BadRecord};
use super::avro::zigzag;
use super::registry::{Cache, Registry, unframe};
use super::{Datum, Format};

pub(super) enum Protobuf {
    Local(MessageDescriptor),
    Registered(Registry, Cache<FileDescriptor>),
}

impl Protobuf {
    pub(super) fn new(format: &Format) -> Result<Self, String> {
        match (&format.registry, &format.schema) {
            (Some(settings), None) => Ok(Self::Registered(Registry::new(settings)?, Cache::new())),
            (None, Some(path)) => compile::local(path, format.message.as_deref())
                .map(Self::Local)
                .map_err(|reason| format!("cannot use the Protobuf schema {}: {reason}", path.display())),
            _ => Err("Protobuf needs one schema: give the format either a `registry` or a `schema` file".into()),
        }
    }

    pub(super) fn read(&self, payload: &[u8], max_depth: usize) -> Result<Datum<'static>, DecodeError> {
        let (descriptor, body) = match self {
            // No message starts with a zero byte, so this is a registry's header.
            Self::Local(descriptor) if payload.first() == Some(&0) => {
                let mut body = unframe(payload)?.1;
                message_path(&mut body)?;
                (descriptor.clone(), body)
            }
            Self::Local(descriptor) => (descriptor.clone(), payload),
            Self::Registered(registry, files) => {
                let (id, mut body) = unframe(payload)?;
                let path = message_path(&mut body)?;
                let file = files.get_or_fetch(id, || {
                    compile::registered(registry.fetch(id, "PROTOBUF")?).map_err(|reason| {
                        DecodeError::Config(format!("cannot read the registry's schema {id}: {reason}"))
                    })
                })?;
                (
                    message_at(file, &path)
                        .ok_or_else(|| BadRecord(format!("schema {id} has no message at the position {path:?}")))?,
                    body,
                )
            }
        };
        let message = DynamicMessage::decode(descriptor.clone(), body)
            .map_err(|error| BadRecord(format!("the record is not a {}: {error}", descriptor.full_name())))?;
        value::message(message, max_depth).map_err(BadRecord)
    }
}

/// Takes off the positions that lead, through nested definitions, to the record's message type.
fn message_path(body: &mut &[u8]) -> Result<Vec<usize>, DecodeError> {
    let mut next = || zigzag(body).ok().and_then(|number| usize::try_from(number).ok());
    let path = match next() {
        Some(0) => Some(vec![0]),
        Some(length @ ..=100) => (0..length).map(|_| next()).collect(),
        _ => None,
    };
    path.ok_or_else(|| BadRecord("the record's header does not say which Protobuf message follows".into()))
}

fn message_at(file: &FileDescriptor, path: &[usize]) -> Option<MessageDescriptor> {
    let (first, rest) = path.split_first()?;
    // The entry types that maps imply are not written in the schema, and so are not counted.
    rest.iter().try_fold(file.messages().nth(*first)?, |outer, at| {
        outer.child_messages().filter(|inner| !inner.is_map_entry()).nth(*at)
    })
}
