//! Typed keys and values as bytes: MessagePack with named fields, so that a field can be added.
//!
//! Whatever would not come back as it went in is refused when it is written, not when it is too late.

mod ambiguity;
mod loose;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::StateSpec;

/// The key of an operator's own bookkeeping. No encoded key is empty.
pub(crate) const OWN_KEY: &[u8] = &[];

const MIGRATE: &str = "go back to the earlier type, give new fields a #[serde(default)], convert the old form with \
                       #[serde(from = \"...\")], or start afresh under another state name";

/// Replaces the contents of `out`. For keys, which the caller decodes before it stores them.
#[inline]
pub(crate) fn encode_key<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), String> {
    out.clear();
    ambiguity::refuse(value)
        .and_then(|()| rmp_serde::encode::write_named(out, value).map_err(|error| error.to_string()))
        .map_err(|problem| format!("a {} cannot be stored: {problem}", std::any::type_name::<T>()))
}

/// Replaces the contents of `out`, and makes sure that they can be read.
#[inline]
pub(crate) fn encode<T: Serialize + DeserializeOwned>(value: &T, out: &mut Vec<u8>) -> Result<(), String> {
    encode_key(value, out)?;
    decode::<T>(out)
        .map(drop)
        .map_err(|problem| format!("{problem}; its Deserialize must read what its Serialize writes"))
}

#[inline]
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(unreadable::<T>)
}

#[cold]
fn unreadable<T>(error: rmp_serde::decode::Error) -> String {
    format!("what is stored cannot be read as a {}: {error}", std::any::type_name::<T>())
}

/// Has a state's entries checked against these types when they are loaded, and shown as JSON.
pub(crate) fn typed<K, V>(mut spec: StateSpec) -> StateSpec
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    let (name, warned) = (spec.name.clone(), AtomicBool::new(false));
    spec.check = Some(Arc::new(move |key, value| {
        if key == OWN_KEY {
            return Ok(());
        }
        let dropped = check_key::<K>(key).and_then(|()| check_value::<V>(value));
        if let Some(field) = dropped.map_err(|problem| format!("{problem}; {MIGRATE}"))?
            && !warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!(state = name, field, "the stored field is no longer read, and is dropped as keys change");
        }
        Ok(())
    }));
    spec.show = Some(Arc::new(|key, value| match key {
        OWN_KEY => ("(the operator's own entry)".into(), loose::read(value)),
        _ => (loose::read(key), loose::read(value)),
    }));
    spec
}

/// Keys are found by their bytes, so today's type must write exactly those.
fn check_key<K: Serialize + DeserializeOwned>(stored: &[u8]) -> Result<(), String> {
    let mut again = Vec::with_capacity(stored.len());
    encode_key(&decode::<K>(stored)?, &mut again)?;
    match again == stored {
        true => Ok(()),
        false => Err(format!("the stored key {} is now written as {}", loose::read(stored), loose::read(&again))),
    }
}

/// Returns a stored field that the type no longer has, if there is one.
fn check_value<V: Serialize + DeserializeOwned>(stored: &[u8]) -> Result<Option<String>, String> {
    let mut dropped = None;
    let mut reader = rmp_serde::Deserializer::from_read_ref(stored);
    let value: V =
        serde_ignored::deserialize(&mut reader, |path| dropped = Some(path.to_string())).map_err(unreadable::<V>)?;
    if dropped.is_some() {
        let mut again = Vec::new();
        encode_key(&value, &mut again)?;
        if let Some((old, new)) = renamed(&loose::read(stored), &loose::read(&again)) {
            return Err(format!(
                "the stored field {old:?} is gone and {new:?} is new, which would lose its values if it is a rename: \
                 add #[serde(alias = {old:?})], or make the two changes one at a time"
            ));
        }
    }
    Ok(dropped)
}

/// A field that a struct has lost, with one that it has gained.
fn renamed(old: &Value, new: &Value) -> Option<(String, String)> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            let lost = old.keys().find(|name| !new.contains_key(*name));
            let gained = new.keys().find(|name| !old.contains_key(*name));
            let within = || old.iter().find_map(|(name, old)| renamed(old, new.get(name)?));
            lost.cloned().zip(gained.cloned()).or_else(within)
        }
        (Value::Array(old), Value::Array(new)) => old.iter().zip(new).find_map(|(old, new)| renamed(old, new)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde::Deserialize;

    use super::*;

    fn bytes<T: Serialize + DeserializeOwned>(value: T) -> Result<Vec<u8>, String> {
        let mut out = Vec::new();
        encode(&value, &mut out).map(|()| out)
    }

    #[test]
    fn awkward_values_come_back_as_they_went_in() {
        let value = (i128::MIN, u64::MAX, f64::INFINITY, "a\0b".to_owned(), BTreeMap::from([((1, 2), Some(Some(3)))]));
        assert_eq!(decode(&bytes(value.clone()).unwrap()), Ok(value));
    }

    #[test]
    fn values_that_would_change_are_refused() {
        #[derive(Serialize, Deserialize)]
        struct WriteOnly {
            #[serde(skip_serializing_if = "Vec::is_empty")]
            list: Vec<u8>,
        }
        assert!(bytes(vec![Some(None::<u8>)]).unwrap_err().contains("read back as None"));
        assert!(bytes(Some(())).unwrap_err().contains("read back as None"));
        assert!(bytes(WriteOnly { list: Vec::new() }).unwrap_err().contains("missing field `list`"));
    }

    #[test]
    fn fields_may_come_or_go_but_not_both() {
        #[derive(Serialize, Deserialize, Default)]
        #[serde(default)]
        struct Old {
            count: u64,
        }
        #[derive(Serialize, Deserialize, Default)]
        #[serde(default)]
        struct Wider {
            count: u64,
            sum: i64,
        }
        #[derive(Serialize, Deserialize, Default)]
        #[serde(default)]
        struct Renamed {
            total: u64,
        }
        let old = bytes(Old { count: 7 }).unwrap();
        assert_eq!(check_value::<Wider>(&old), Ok(None));
        assert_eq!(check_value::<Old>(&bytes(Wider::default()).unwrap()), Ok(Some("sum".into())));
        assert!(check_value::<Renamed>(&old).unwrap_err().contains("alias = \"count\""));
        assert!(check_key::<Wider>(&old).is_err());
    }
}
