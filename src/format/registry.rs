//! A client for Confluent-compatible schema registries, and their framing of records.

use std::sync::OnceLock;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use serde::Deserialize;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider, parse_pem};
use url::Url;

use super::DecodeError::{self, BadRecord, Config, Outage};
use super::settings::RegistrySettings;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_SIZE: u64 = 16 << 20;
const MAX_REFERENCES: usize = 256;
const MAX_SCHEMAS: usize = 10_000;
/// The registry's own code for "no such schema". A bare 404 may come from any proxy.
const NO_SUCH_SCHEMA: u32 = 40403;

/// Splits a record into the id of its schema and the rest.
pub(super) fn unframe(payload: &[u8]) -> Result<(u32, &[u8]), DecodeError> {
    match payload {
        [0, a, b, c, d, body @ ..] if *a < 0x80 => Ok((u32::from_be_bytes([*a, *b, *c, *d]), body)),
        _ => Err(BadRecord(
            "the record does not start with a zero byte and a four-byte schema id, so it was not written through a schema registry".into(),
        )),
    }
}

pub(super) struct Registry {
    agent: Agent,
    /// Without credentials, so that it may be shown.
    url: Url,
    authorization: Option<String>,
}

/// The text of a schema, under the name by which others import it.
pub(super) struct SchemaFile {
    pub(super) name: String,
    pub(super) text: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    subject: String,
    version: i64,
}

#[derive(Deserialize)]
struct Refusal {
    error_code: u32,
}

impl Registry {
    pub(super) fn new(settings: &RegistrySettings) -> Result<Self, String> {
        let url = Url::parse(&settings.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url =
            url.ok_or("the registry's `url` is not an HTTP address; write it like \"http://registry:8081\"")?;
        let credentials = match (&settings.username, &settings.password) {
            (Some(username), password) => {
                Some(format!("{username}:{}", password.as_deref().unwrap_or_default()).into_bytes())
            }
            (None, Some(_)) => return Err("the registry has a `password` but no `username`".into()),
            (None, None) if url.username().is_empty() => None,
            (None, None) => {
                let escaped = format!("{}:{}", url.username(), url.password().unwrap_or_default());
                Some(percent_encoding::percent_decode_str(&escaped).collect())
            }
        };
        url.set_username("").and_then(|()| url.set_password(None)).map_err(|()| "the registry's `url` has no host")?;
        url.set_query(None);
        let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(authorities(settings)?).build();
        let mut config = Agent::config_builder()
            .tls_config(tls)
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0);
        if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            config = config.proxy(None);
        }
        Ok(Self {
            agent: config.build().new_agent(),
            url,
            authorization: credentials.map(|credentials| format!("Basic {}", BASE64_STANDARD.encode(credentials))),
        })
    }

    /// `AVRO`, `PROTOBUF` or `JSON`.
    pub(super) fn type_of(&self, id: u32) -> Result<String, DecodeError> {
        Ok(self.by_id(id)?.schema_type.unwrap_or_else(|| "AVRO".into()))
    }

    /// The schemas that schema `id` refers to, each after its own references, and then that schema itself.
    pub(super) fn fetch(&self, id: u32, expected_type: &str) -> Result<Vec<SchemaFile>, DecodeError> {
        let registered = self.by_id(id)?;
        let found = registered.schema_type.as_deref().unwrap_or("AVRO");
        if found != expected_type {
            return Err(BadRecord(format!(
                "the record's schema {id} is of the type {found:?}, but the source's format is {expected_type}"
            )));
        }
        let mut files = Vec::new();
        self.gather(format!("schema-{id}"), registered, &mut Vec::new(), &mut files)?;
        Ok(files)
    }

    fn by_id(&self, id: u32) -> Result<Registered, DecodeError> {
        let registered = self.get(&["schemas", "ids", &id.to_string()], None)?;
        registered.ok_or_else(|| BadRecord(format!("the registry at {} has no schema {id}", self.url)))
    }

    fn gather(
        &self,
        name: String,
        registered: Registered,
        seen: &mut Vec<String>,
        files: &mut Vec<SchemaFile>,
    ) -> Result<(), DecodeError> {
        for Reference { name, subject, version } in registered.references.unwrap_or_default() {
            if seen.contains(&name) {
                continue;
            }
            if seen.len() == MAX_REFERENCES {
                return Err(Config(format!("a schema has more than {MAX_REFERENCES} references")));
            }
            seen.push(name.clone());
            // Old records still need a version that has been soft-deleted.
            let referred = self.get(&["subjects", &subject, "versions", &version.to_string()], Some("deleted=true"))?;
            let referred = referred.ok_or_else(|| {
                Outage(format!("the registry at {} lacks version {version} of {subject:?}", self.url))
            })?;
            self.gather(name, referred, seen, files)?;
        }
        files.push(SchemaFile { name, text: registered.schema });
        Ok(())
    }

    /// `None` is the registry's definite answer that there is no such schema.
    fn get(&self, path: &[&str], query: Option<&str>) -> Result<Option<Registered>, DecodeError> {
        let mut url = self.url.clone();
        url.path_segments_mut().expect("an HTTP address has a path").pop_if_empty().extend(path);
        url.set_query(query);
        let mut request =
            self.agent.get(url.as_str()).header("Accept", "application/vnd.schemaregistry.v1+json, application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header("Authorization", authorization);
        }
        let away = |why: String| Outage(format!("the schema registry is unavailable: {url}: {why}"));
        let mut response = request.call().map_err(|error| away(error.to_string()))?;
        let body = response
            .body_mut()
            .with_config()
            .limit(MAX_REPLY_SIZE)
            .read_to_vec()
            .map_err(|error| away(error.to_string()))?;
        match response.status().as_u16() {
            200 => serde_json::from_slice(&body).map(Some).map_err(|_| away("the answer is not a schema".into())),
            404 if serde_json::from_slice(&body).is_ok_and(|refusal: Refusal| refusal.error_code == NO_SUCH_SCHEMA) => {
                Ok(None)
            }
            status @ (401 | 403) => Err(Config(format!(
                "the schema registry refuses {url} with status {status}; check its `username` and `password`"
            ))),
            status => Err(away(format!("status {status}"))),
        }
    }
}

fn authorities(settings: &RegistrySettings) -> Result<RootCerts, String> {
    let Some(path) = &settings.ca_file else {
        return Ok(RootCerts::PlatformVerifier);
    };
    let pem = std::fs::read(path)
        .map_err(|error| format!("cannot read the registry's `ca_file` {}: {error}", path.display()))?;
    let certificates: Vec<_> = parse_pem(&pem)
        .map_while(Result::ok)
        .filter_map(|item| if let PemItem::Certificate(certificate) = item { Some(certificate) } else { None })
        .collect();
    if certificates.is_empty() {
        return Err(format!("the registry's `ca_file` {} holds no PEM certificate", path.display()));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

/// Schemas by id. An id never changes its meaning, so entries are only added, and are read without a lock.
pub(super) struct Cache<T> {
    buckets: Box<[Link<T>; 64]>,
    /// How many there are. It is held while fetching, so that threads do not all ask for the same schema.
    count: Mutex<usize>,
}

type Link<T> = OnceLock<Box<Entry<T>>>;

struct Entry<T> {
    id: u32,
    schema: T,
    next: Link<T>,
}

impl<T> Cache<T> {
    pub(super) fn new() -> Self {
        Self { buckets: Box::new(std::array::from_fn(|_| OnceLock::new())), count: Mutex::new(0) }
    }

    /// A failure is not remembered.
    pub(super) fn get_or_fetch(
        &self,
        id: u32,
        fetch: impl FnOnce() -> Result<T, DecodeError>,
    ) -> Result<&T, DecodeError> {
        if let Ok(schema) = self.find(id) {
            return Ok(schema);
        }
        let mut count =
            self.count.try_lock_for(TIMEOUT).ok_or_else(|| Outage("the schema registry is slow to answer".into()))?;
        let end = match self.find(id) {
            Ok(schema) => return Ok(schema),
            Err(end) => end,
        };
        if *count == MAX_SCHEMAS {
            return Err(Config(format!(
                "the source's records name more than {MAX_SCHEMAS} schemas; a restart forgets them"
            )));
        }
        let entry = Box::new(Entry { id, schema: fetch()?, next: OnceLock::new() });
        *count += 1;
        Ok(&end.get_or_init(|| entry).schema)
    }

    /// The schema, or the empty link where it belongs.
    fn find(&self, id: u32) -> Result<&T, &Link<T>> {
        let mut link = &self.buckets[id as usize % self.buckets.len()];
        while let Some(entry) = link.get() {
            if entry.id == id {
                return Ok(&entry.schema);
            }
            link = &entry.next;
        }
        Err(link)
    }
}
