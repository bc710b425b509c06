//! Table names as SQL spells them.

use std::fmt;
use std::str::FromStr;

/// Postgres cuts longer names without a word, after which two can collide.
const MAX_NAME_BYTES: usize = 63;

/// An identifier, quoted so that any text is safe in a statement.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Parsed from `orders`, `sales.orders` or `"Sales"."Order"`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableName {
    pub schema: Option<String>,
    pub table: String,
}

impl TableName {
    /// The name for a statement.
    pub fn sql(&self) -> String {
        match &self.schema {
            Some(schema) => format!("{}.{}", quote(schema), quote(&self.table)),
            None => quote(&self.table),
        }
    }
}

fn is_plain(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

/// Splits one identifier off the front.
fn identifier(text: &str) -> Option<(String, &str)> {
    let Some(mut rest) = text.strip_prefix('"') else {
        let end = text.find(|c| !is_plain(c)).unwrap_or(text.len());
        return Some((text[..end].to_ascii_lowercase(), &text[end..]));
    };
    let mut name = String::new();
    loop {
        let (part, after) = rest.split_once('"')?;
        name.push_str(part);
        match after.strip_prefix('"') {
            Some(after) => rest = after,
            None => return Some((name, after)),
        }
        name.push('"');
    }
}

impl FromStr for TableName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = identifier(text.trim()).and_then(|(first, rest)| match rest.strip_prefix('.') {
            None => rest.is_empty().then_some(Self { schema: None, table: first }),
            Some(rest) => {
                let (table, rest) = identifier(rest)?;
                rest.is_empty().then_some(Self { schema: Some(first), table })
            }
        });
        let fits = |name: &String| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0');
        parsed.filter(|name| name.schema.iter().chain([&name.table]).all(fits)).ok_or_else(|| {
            format!(
                "{text:?} is not a table's name; write orders, sales.orders or \"Sales\".\"Order\", \
                 with at most {MAX_NAME_BYTES} bytes in each part"
            )
        })
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bare = |name: &String| name.chars().all(|c| is_plain(c) && !c.is_ascii_uppercase());
        let parts =
            self.schema.iter().chain([&self.table]).map(|name| if bare(name) { name.clone() } else { quote(name) });
        f.write_str(&parts.collect::<Vec<_>>().join("."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_sql_reads_them() {
        let sql = |text: &str| text.parse::<TableName>().map(|name| name.sql()).ok();
        assert_eq!(sql("Orders").as_deref(), Some(r#""orders""#));
        assert_eq!(sql(r#"sales."Or""der.s""#).as_deref(), Some(r#""sales"."Or""der.s""#));
        for bad in ["", "a.b.c", "a;drop table b", "\"open", "a.", &"x".repeat(64)] {
            assert_eq!(sql(bad), None, "{bad}");
        }
    }
}
