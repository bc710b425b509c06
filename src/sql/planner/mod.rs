//! Turns a query's text into a logical plan that gives Postgres's answers.

mod catalog;
mod functions;
mod lateral;
mod parse;
mod postgres;
mod syntax;
mod time;

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DataFusionError, Result, SchemaError, plan_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::optimizer::{self, Optimizer};
use datafusion::prelude::SessionConfig;
use datafusion::sql::planner::SqlToRel;

pub(super) use catalog::{METADATA, Relation, Role, WINDOW_END, WINDOW_START, column_field, sql_type, tagged_as_json};
pub(super) use functions::set_batch_time;
pub(super) use parse::Query;

use crate::config::nearest;

/// Plans a job's queries, and runs those that need DataFusion's own executor.
pub(super) struct Planner {
    state: SessionState,
}

impl Planner {
    pub fn new() -> Arc<Self> {
        let mut options = ConfigOptions::new();
        options.sql_parser.parse_float_as_decimal = true;
        options.sql_parser.map_string_types_to_utf8view = false;
        options.execution.time_zone = Some("UTC".into());
        options.execution.skip_physical_aggregate_schema_check = true;
        options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        let config = SessionConfig::from(options).with_target_partitions(1);
        Arc::new(Self { state: SessionStateBuilder::new().with_config(config).with_default_features().build() })
    }

    /// The plan keeps the query's shape: no filter moves across an aggregate.
    pub fn plan(&self, query: &Query, relations: &[Arc<Relation>]) -> Result<LogicalPlan> {
        let catalog = catalog::Catalog { state: &self.state, relations };
        let plan = SqlToRel::new(&catalog)
            .sql_statement_to_plan(query.statement(relations).map_err(DataFusionError::Plan)?)?;
        if matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_)) {
            return plan_err!("a query only returns rows, which go to the sink's `table`; remove INTO");
        }
        postgres::check_subqueries(&plan)?;
        let plan = postgres::choose_types(lateral::flatten(plan)?)?;
        let plan = self.state.analyzer().execute_and_check(plan, self.state.config_options(), |_, _| ())?;
        let optimizer = Optimizer::with_rules(vec![
            Arc::new(optimizer::rewrite_set_comparison::RewriteSetComparison::new()),
            Arc::new(optimizer::optimize_unions::OptimizeUnions::new()),
            Arc::new(optimizer::simplify_expressions::SimplifyExpressions::new()),
            Arc::new(optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate::new()),
            Arc::new(optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery::new()),
            Arc::new(optimizer::scalar_subquery_to_join::ScalarSubqueryToJoin::new()),
            Arc::new(optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate::new()),
            Arc::new(optimizer::eliminate_duplicated_expr::EliminateDuplicatedExpr::new()),
            Arc::new(optimizer::eliminate_cross_join::EliminateCrossJoin::new()),
            Arc::new(optimizer::optimize_projections::OptimizeProjections::new()),
        ]);
        optimizer.optimize(postgres::check_arithmetic(plan)?, &self.state, |_, _| ())
    }

    /// Optimises a plan fully, for [`Planner::execute`].
    pub fn prepare(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        self.state.optimize(plan)
    }

    /// Runs a prepared plan on this thread. `rows` gives batches with at least a scan's columns.
    pub fn execute(
        &self,
        plan: &LogicalPlan,
        rows: impl Fn(&Relation) -> Vec<RecordBatch>,
    ) -> Result<Vec<RecordBatch>> {
        let bind = |node| {
            let LogicalPlan::TableScan(mut scan): LogicalPlan = node else { return Ok(Transformed::no(node)) };
            let schema = scan.projected_schema.inner().clone();
            let batches = rows(Relation::of(&scan)).into_iter().map(|batch| super::flow::pick(&batch, &schema));
            let batches = batches.collect::<Result<_>>()?;
            scan.source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
            scan.projection = None;
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        };
        let plan = plan.clone().transform_up_with_subqueries(bind)?.data;
        tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
            let physical = self.state.query_planner().create_physical_plan(&plan, &self.state).await?;
            datafusion::physical_plan::collect(physical, self.state.task_ctx()).await
        })
    }
}

/// Every scan of a plan, also in its subqueries.
pub(super) fn scans(plan: &LogicalPlan) -> Vec<TableScan> {
    let mut found = Vec::new();
    let collect = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            found.push(scan.clone());
        }
        Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
    });
    collect.expect("the visitor never fails");
    found
}

/// The indexes of the sources that a plan reads, each once.
pub(super) fn sources(plan: &LogicalPlan) -> Vec<usize> {
    let mut sources: Vec<_> = scans(plan).iter().filter_map(|scan| Relation::of(scan).source()).collect();
    sources.sort_unstable();
    sources.dedup();
    sources
}

/// An error in the user's terms, without DataFusion's layers of context.
pub(super) fn explain(error: &DataFusionError) -> String {
    use arrow::error::ArrowError as Arrow;
    let text = match error.find_root() {
        DataFusionError::SchemaError(problem, _) => match problem.as_ref() {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let names: Vec<_> = valid_fields
                    .iter()
                    .map(|known| known.name.as_str())
                    .filter(|name| !name.starts_with('?'))
                    .collect();
                match nearest(&field.name, names.iter().copied()) {
                    Some(likely) if likely == field.name => {
                        format!("there is no column {field}; check the name before the dot")
                    }
                    Some(likely) if likely.chars().any(char::is_uppercase) => {
                        format!("there is no column {field}; did you mean \"{likely}\", in double quotes?")
                    }
                    Some(likely) => format!("there is no column {field}; did you mean {likely}?"),
                    None if field.name.starts_with("window_") => {
                        format!("there is no column {field}; give the sink a `window`")
                    }
                    None if field.name.chars().any(char::is_uppercase) => {
                        format!(
                            "there is no column {field}; declare it in the source's `columns` or, if it is text, write '{}'",
                            field.name
                        )
                    }
                    None if names.is_empty() => {
                        format!("there is no column {field}; declare it in the source's `columns`")
                    }
                    None => format!(
                        "there is no column {field}; declare it in the source's `columns`, or use one of {}",
                        names.join(", ")
                    ),
                }
            }
            other => other.to_string(),
        },
        DataFusionError::ArrowError(problem, _) => match problem.as_ref() {
            Arrow::DivideByZero => "division by zero".into(),
            Arrow::ArithmeticOverflow(what) => format!("number out of range ({what})"),
            Arrow::CastError(text)
            | Arrow::ParseError(text)
            | Arrow::ComputeError(text)
            | Arrow::InvalidArgumentError(text) => text.clone(),
            other => other.to_string(),
        },
        other => other.message().into_owned(),
    };
    let text = text.split("\nThis issue was likely caused").next().unwrap_or_default();
    if let Some((_, column)) =
        text.split_once("\" must appear in the GROUP BY").and_then(|(before, _)| before.split_once("column \""))
    {
        return format!("{column} is neither in GROUP BY nor inside an aggregate; put it in one of them");
    }
    let text = &text[text.find("No function matches").unwrap_or(0)..];
    let text = text.trim_start_matches("Internal error: ").replace("Error during planning: ", "");
    text.replace('\0', "\\0").chars().take(600).collect()
}
