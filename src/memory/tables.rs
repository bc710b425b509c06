//! Tables in memory. Their cells are JSON text.

use bigdecimal::BigDecimal;
use indexmap::IndexMap;

use crate::sink::Rows;
use crate::sink::table::Mode;

type Cells = IndexMap<String, String>;

#[derive(Clone, Default)]
pub(super) struct Table {
    appended: Vec<Cells>,
    /// A deleted row leaves `None`, which keeps the order without moving the others.
    keyed: IndexMap<Vec<String>, Option<Cells>>,
}

impl Table {
    pub fn write(&mut self, mode: &Mode, rows: &Rows) {
        for row in rows.iter() {
            let text = |cell: Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or(b"null")).into_owned();
            let cells: Cells =
                rows.shape.columns.iter().map(|column| column.name.clone()).zip(row.cells().map(text)).collect();
            if *mode == Mode::Append {
                self.appended.push(cells);
                continue;
            }
            let stored =
                self.keyed.entry(rows.shape.key.iter().map(|index| cells[*index].clone()).collect()).or_default();
            if row.deletes {
                *stored = None;
                continue;
            }
            let stored = stored.get_or_insert_default();
            for (name, new) in cells {
                let old = stored.entry(name.clone()).or_insert_with(|| "null".into());
                *old = if mode.added().contains(&name) { add(old, new) } else { new };
            }
        }
    }

    pub fn json(&self) -> Vec<String> {
        let object = |cells: &Cells| {
            let fields =
                cells.iter().map(|(name, value)| format!("{}:{value}", serde_json::Value::from(name.as_str())));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
        };
        self.appended.iter().chain(self.keyed.values().flatten()).map(object).collect()
    }
}

/// NULL adds nothing.
fn add(old: &str, new: String) -> String {
    let number = |text: &str| text.trim_matches('"').parse::<BigDecimal>().ok();
    match (number(old), number(&new)) {
        (Some(old), Some(new)) => (old + new).to_plain_string(),
        (Some(_), None) => old.into(),
        (None, _) => new,
    }
}
