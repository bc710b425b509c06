//! Settings that are written as a table, or as one string that stands for `{ type = "..." }`.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};

/// Reads a `Table` from either spelling, and checks it by converting it to a `T`.
///
/// Unlike an untagged enum, this keeps the table's own error messages and their positions.
pub(super) fn deserialize<'de, Table, T, D>(deserializer: D) -> Result<T, D::Error>
where
    Table: Deserialize<'de>,
    T: TryFrom<Table, Error = String>,
    D: Deserializer<'de>,
{
    struct Either<Table, T>(PhantomData<(Table, T)>);

    impl<'de, Table: Deserialize<'de>, T: TryFrom<Table, Error = String>> Visitor<'de> for Either<Table, T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("the name of a type, or a table with `type`")
        }

        fn visit_str<E: Error>(self, name: &str) -> Result<T, E> {
            let table = Table::deserialize(serde_json::json!({ "type": name })).map_err(E::custom)?;
            T::try_from(table).map_err(E::custom)
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
            T::try_from(Table::deserialize(MapAccessDeserializer::new(map))?).map_err(A::Error::custom)
        }
    }

    deserializer.deserialize_any(Either::<Table, T>(PhantomData))
}
