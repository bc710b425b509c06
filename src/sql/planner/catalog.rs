//! What a query can name: sources, lookups, functions and types.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, TableScan, TableSource, WindowUDF};
use datafusion::sql::sqlparser::ast;

use super::functions;
use crate::config::nearest;
use crate::format::ColumnType;
use crate::sql::lookup::LookupRows;
use crate::sql::numeric::WIDE;

/// The columns that every source has, and that `*` leaves out.
pub const METADATA: [&str; 6] = ["_topic", "_partition", "_offset", "_timestamp", "_key", "_headers"];
pub const WINDOW_START: &str = "window_start";
pub const WINDOW_END: &str = "window_end";

/// Marks text that is a uuid or JSON. DataFusion carries this key along with a column, and drops it in a cast.
const TAG: &str = "ARROW:extension:name";
const TAG_PREFIX: &str = "onceflow.";

pub enum Role {
    /// By its index among the job's sources.
    Source(usize),
    Lookup(Arc<LookupRows>),
}

/// A source or a lookup, as one query sees it.
pub struct Relation {
    pub name: String,
    pub schema: SchemaRef,
    pub role: Role,
}

impl Relation {
    pub fn of(scan: &TableScan) -> &Self {
        (scan.source.as_ref() as &dyn Any).downcast_ref().expect("the catalog holds only relations")
    }

    /// A lookup's rows as they are now, and nothing for a source.
    pub fn lookup_rows(&self) -> Vec<arrow::array::RecordBatch> {
        match &self.role {
            Role::Lookup(lookup) => vec![lookup.rows()],
            Role::Source(_) => Vec::new(),
        }
    }

    pub fn source(&self) -> Option<usize> {
        match self.role {
            Role::Source(index) => Some(index),
            Role::Lookup(_) => None,
        }
    }
}

impl TableSource for Relation {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

/// The field of a declared column.
pub fn column_field(name: &str, kind: &ColumnType) -> Field {
    let field = Field::new(name, kind.arrow_type(), true);
    let mut item = kind;
    while let ColumnType::Array(inner) = item {
        item = inner;
    }
    match item {
        ColumnType::Uuid | ColumnType::Json | ColumnType::Jsonb => {
            field.with_metadata([(TAG.to_owned(), format!("{TAG_PREFIX}{item}"))].into())
        }
        _ => field,
    }
}

fn tag(field: &Field) -> Option<&str> {
    field.metadata().get(TAG)?.strip_prefix(TAG_PREFIX)
}

/// Whether the field's text is JSON.
pub fn tagged_as_json(field: &Field) -> bool {
    tag(field).is_some_and(|tag| tag.starts_with("json"))
}

/// Whether the field's text is a uuid.
pub(super) fn tagged_as_uuid(field: &Field) -> bool {
    tag(field) == Some("uuid")
}

/// The type of a Postgres column for a field's values.
pub fn sql_type(field: &Field) -> String {
    fn name(kind: &DataType, text: &str) -> Option<String> {
        use DataType::*;
        let name = match kind {
            Boolean => "boolean",
            Int8 | Int16 | UInt8 => "smallint",
            Int32 | UInt16 => "integer",
            Int64 | UInt32 | UInt64 => "bigint",
            Float16 | Float32 => "real",
            Float64 => "double precision",
            Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => "numeric",
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "bytea",
            Timestamp(_, Some(_)) => "timestamptz",
            Timestamp(_, None) => "timestamp",
            Date32 | Date64 => "date",
            Time32(_) | Time64(_) => "time",
            Duration(_) | Interval(_) => "interval",
            Dictionary(_, values) => return name(values, text),
            List(item) | LargeList(item) | FixedSizeList(item, _) => {
                return name(item.data_type(), text).map(|item| item + "[]");
            }
            Struct(_) | Map(..) => return None,
            _ => text,
        };
        Some(name.to_owned())
    }
    name(field.data_type(), tag(field).unwrap_or("text")).unwrap_or_else(|| "jsonb".into())
}

/// Gives the types in casts the meaning that they have in `columns`.
#[derive(Debug)]
struct Types;

impl TypePlanner for Types {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let text = sql_type.to_string().to_lowercase();
        if text == "numeric" || text == "decimal" {
            return Ok(Some(Arc::new(Field::new("", WIDE, true))));
        }
        match text.parse() {
            Ok(ColumnType::Varchar(_)) => {
                plan_err!("a cast to {text} is not supported; cast to text, and shorten it with left()")
            }
            Ok(ColumnType::Array(_) | ColumnType::Record(_)) | Err(_) => Ok(None),
            Ok(kind) => Ok(Some(Arc::new(column_field("", &kind)))),
        }
    }
}

pub(super) struct Catalog<'a> {
    pub state: &'a SessionState,
    pub relations: &'a [Arc<Relation>],
}

impl ContextProvider for Catalog<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        if let Some(relation) =
            self.relations.iter().find(|known| name.schema().is_none() && known.name == name.table())
        {
            return Ok(relation.clone());
        }
        let names: Vec<_> = self.relations.iter().map(|known| known.name.as_str()).collect();
        match nearest(name.table(), names.iter().copied()) {
            Some(likely) => plan_err!("there is no source or lookup named {name}; did you mean \"{likely}\"?"),
            None => plan_err!("there is no source or lookup named {name}; the job has {}", names.join(", ")),
        }
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let name = match name {
            "ceiling" => "ceil",
            "sign" => "signum",
            name => name,
        };
        functions::named(name).or_else(|| self.state.scalar_functions().get(name).cloned())
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        let name = match name {
            "variance" => "var",
            "every" => "bool_and",
            "approx_count_distinct" => "approx_distinct",
            "first" => "first_value",
            "last" => "last_value",
            name => name,
        };
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
