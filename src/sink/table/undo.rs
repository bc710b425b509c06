//! The SQL that takes upserts back from their before-images.

use sqlx::PgConnection;

use super::quote;
use crate::{Error, Result};

/// A column as it is now.
pub(crate) struct Attribute {
    name: String,
    sql_type: String,
    insertable: bool,
    updatable: bool,
}

/// The columns of a table, which is quoted and has its schema. A missing table has none.
pub(crate) async fn attributes_of(connection: &mut PgConnection, table: &str) -> Result<Vec<Attribute>> {
    let query = sqlx::query_as(
        "SELECT attname::text, format_type(atttypid, atttypmod), attgenerated = '', attgenerated = '' AND attidentity <> 'a'
         FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
    );
    let attribute = |(name, sql_type, insertable, updatable)| Attribute { name, sql_type, insertable, updatable };
    Ok(query.bind(table).fetch_all(connection).await?.into_iter().map(attribute).collect())
}

/// How some before-images came about.
pub(crate) struct Undo<'a> {
    pub table: &'a str,
    pub attributes: &'a [Attribute],
    pub key: &'a [String],
    pub written: &'a [String],
    pub added: &'a [String],
    /// The columns that the replaced rows have.
    pub imaged: &'a [String],
    pub null_keys: bool,
}

/// The condition that the rows `t` and `k` have the same key. Only the plain form can use an index
/// fully, so the other is kept for keys that hold a NULL.
fn keys_match(key: &[String], with_nulls: bool) -> String {
    let same = |name: &String| match (quote(name), with_nulls) {
        (name, false) => format!("t.{name} = k.{name}"),
        (name, true) => format!("(t.{name} = k.{name} OR t.{name} IS NULL AND k.{name} IS NULL)"),
    };
    if key.is_empty() { "true".into() } else { key.iter().map(same).collect::<Vec<_>>().join(" AND ") }
}

fn list(attributes: &[&Attribute], separator: &str, text: impl Fn(&str) -> String) -> String {
    attributes.iter().map(|attribute| text(&quote(&attribute.name))).collect::<Vec<_>>().join(separator)
}

/// The JSON object `json` as a row called `alias`. Only these columns are read, so that no other's
/// domain objects to a NULL.
fn record(json: &str, alias: &str, attributes: &[&Attribute]) -> String {
    let columns = attributes.iter().map(|attribute| format!("{} {}", quote(&attribute.name), attribute.sql_type));
    match attributes {
        [] => format!("(SELECT) AS {alias}"),
        _ => format!("json_to_record({json}) AS {alias} ({})", columns.collect::<Vec<_>>().join(", ")),
    }
}

impl Undo<'_> {
    /// The statements to run, in order. `images` yields `place`, `replaced`, `created` and `increments`.
    /// Increments are taken back one image at a time, and other upserts any number at once.
    pub fn statements(&self, images: &str) -> Result<Vec<String>> {
        if let Some(name) = self.key.iter().find(|name| self.those(|column| column.name == **name).is_empty()) {
            return Err(Error::failed(format!("its key's column {} is gone; put that back", quote(name))));
        }
        Ok(if self.added.is_empty() { vec![self.restore(images)] } else { self.subtract(images) })
    }

    fn those(&self, wanted: impl Fn(&Attribute) -> bool) -> Vec<&Attribute> {
        self.attributes.iter().filter(|attribute| wanted(attribute)).collect()
    }

    fn is_key(&self, column: &Attribute) -> bool {
        self.key.contains(&column.name)
    }

    fn is_updated(&self, column: &Attribute) -> bool {
        column.updatable && self.written.contains(&column.name) && !self.is_key(column)
    }

    /// Each key's oldest image says what it was. Columns that the job does not write are left alone,
    /// unless the whole row has to come back.
    fn restore(&self, images: &str) -> String {
        let (table, same_key) = (self.table, keys_match(self.key, self.null_keys));
        let key = self.those(|column| self.is_key(column));
        let whole = self.those(|column| column.insertable && self.imaged.contains(&column.name));
        let updated = self.those(|column| self.is_updated(column) && self.imaged.contains(&column.name));
        // The last term is constant, for a table of one row, which has no key.
        let by_key = list(&key, "", |name| format!("k.{name}, ")) + "e.place IS NULL";
        let rows = |existed: bool, columns: &[&Attribute]| {
            format!(
                "(SELECT r.* FROM oldest AS o, {} WHERE o.existed = {existed}) AS k",
                record("o.image", "r", columns)
            )
        };
        let mut parts = vec![
            format!("images AS MATERIALIZED ({images})"),
            format!(
                "oldest AS MATERIALIZED (
                     SELECT DISTINCT ON ({by_key}) e.existed, e.image
                     FROM (SELECT place, true AS existed, json_array_elements(replaced) AS image FROM images
                           UNION ALL SELECT place, false, json_array_elements(created) FROM images) AS e, {}
                     ORDER BY {by_key}, e.place)",
                record("e.image", "k", &key)
            ),
            format!("deleted AS (DELETE FROM {table} AS t USING {} WHERE {same_key})", rows(false, &key)),
        ];
        if !updated.is_empty() {
            let assignments = list(&updated, ", ", |name| format!("{name} = k.{name}"));
            parts.push(format!(
                "updated AS (UPDATE {table} AS t SET {assignments} FROM {} WHERE {same_key})",
                rows(true, &whole)
            ));
        }
        if !whole.is_empty() {
            parts.push(format!(
                "inserted AS (INSERT INTO {table} ({}) OVERRIDING SYSTEM VALUE
                     SELECT * FROM {} WHERE NOT EXISTS (SELECT FROM {table} AS t WHERE {same_key}))",
                list(&whole, ", ", str::to_owned),
                rows(true, &whole)
            ));
        }
        format!("WITH {} SELECT", parts.join(", "))
    }

    /// Other lanes and jobs may have added to a row since, so the increment is subtracted. Where none
    /// has, the row is put back as it was, which is exact for floats too.
    fn subtract(&self, images: &str) -> Vec<String> {
        const EXISTED: &str = "was.\"onceflow: existed\"";
        let (table, same_key) = (self.table, keys_match(self.key, self.null_keys));
        let is_added = |column: &Attribute| self.added.contains(&column.name);
        let columns = self.those(|column| self.is_key(column) || self.is_updated(column));
        let rows = |array: &str| {
            format!(
                "FROM ({images}) AS i, json_array_elements(i.{array}) AS e (image), {}",
                record("e.image", "r", &columns)
            )
        };
        let was_key = self.key.iter().map(|name| match (quote(name), self.null_keys) {
            (name, false) => format!("was.{name} = k.{name}"),
            (name, true) => format!("was.{name} IS NOT DISTINCT FROM k.{name}"),
        });
        let from = format!(
            "(SELECT r.* {}) AS k LEFT JOIN (SELECT r.*, true AS \"onceflow: existed\" {}) AS was ON {}",
            rows("increments"),
            rows("replaced"),
            was_key.chain(["true".into()]).collect::<Vec<_>>().join(" AND ")
        );
        let added = self.those(|column| self.is_updated(column) && is_added(column));
        if added.is_empty() {
            return Vec::new();
        }
        let untouched = list(&added, " AND ", |name| {
            format!("t.{name} IS NOT DISTINCT FROM coalesce(was.{name} + k.{name}, was.{name}, k.{name})")
        });
        let assignments = self.those(|column| self.is_updated(column)).into_iter().map(|column| {
            let name = quote(&column.name);
            let otherwise =
                if is_added(column) { format!("coalesce(t.{name} - k.{name}, t.{name})") } else { format!("t.{name}") };
            format!("{name} = CASE WHEN {untouched} THEN was.{name} ELSE {otherwise} END")
        });
        vec![
            format!("DELETE FROM {table} AS t USING {from} WHERE {same_key} AND {EXISTED} IS NULL AND {untouched}"),
            format!(
                "UPDATE {table} AS t SET {} FROM {from} WHERE {same_key}",
                assignments.collect::<Vec<_>>().join(", ")
            ),
        ]
    }
}
