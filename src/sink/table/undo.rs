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

    /// The condition that the rows `t` and `k` have the same key. Arrays take NULLs for equal and can be
    /// hashed, whereas an index would be searched anew through all rows that share a NULL.
    fn same_key(&self) -> String {
        let key = self.those(|column| self.is_key(column));
        match (&key[..], self.null_keys) {
            ([], _) => "true".into(),
            (_, false) => list(&key, " AND ", |name| format!("t.{name} = k.{name}")),
            (_, true) => format!(
                "({}) AND {}",
                list(&key, " OR ", |name| format!("t.{name} IS NULL")),
                list(&key, " AND ", |name| format!(
                    "ARRAY[t.{name}] = ARRAY[k.{name}] AND (t.{name} IS NULL) = (k.{name} IS NULL)"
                ))
            ),
        }
    }

    /// Each key's oldest image says what it was. Columns that the job does not write are left alone,
    /// unless the whole row has to come back.
    fn restore(&self, images: &str) -> String {
        let (table, same_key) = (self.table, self.same_key());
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
        let (table, same_key) = (self.table, self.same_key());
        let is_added = |column: &Attribute| self.added.contains(&column.name);
        let key = self.those(|column| self.is_key(column));
        let columns = self.those(|column| self.is_key(column) || self.is_updated(column));
        // Paired by grouping: the planner cannot size JSON arrays, and would join them row by row.
        let from = format!(
            "(SELECT (array_agg(e.image) FILTER (WHERE NOT e.existed))[1] AS added,
                     (array_agg(e.image) FILTER (WHERE e.existed))[1] AS was
              FROM (SELECT false AS existed, json_array_elements(increments) AS image FROM ({images}) AS i
                    UNION ALL SELECT true, json_array_elements(replaced) FROM ({images}) AS i) AS e, {}
              GROUP BY {}e.existed IS NULL) AS pair, {}, {}",
            record("e.image", "r", &key),
            list(&key, "", |name| format!("r.{name}, ")),
            record("pair.added", "k", &columns),
            record("pair.was", "was", &columns),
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
            format!("DELETE FROM {table} AS t USING {from} WHERE {same_key} AND pair.was IS NULL AND {untouched}"),
            format!(
                "UPDATE {table} AS t SET {} FROM {from} WHERE {same_key}",
                assignments.collect::<Vec<_>>().join(", ")
            ),
        ]
    }
}
