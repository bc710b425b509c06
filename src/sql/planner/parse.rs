//! A query's text, and the adjustments that are easiest to make to its syntax.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    self, ExcludeSelectItem, Expr, FunctionArg, Ident, ObjectName, Select, SelectItem, SelectItemQualifiedWildcardKind,
    SetExpr, Statement, TableAliasColumnDef, TableFactor, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::{METADATA, Relation, syntax};

/// Bounds how deep a plan can be, and so the stack that planning and evaluation need.
const MAX_TOKENS: usize = 20_000;
/// What Postgres calls a column that has no name.
const UNNAMED: &str = "?column?";

/// One SELECT.
pub struct Query {
    query: Box<ast::Query>,
    words: BTreeSet<String>,
}

impl Query {
    pub fn parse(text: &str) -> Result<Self, String> {
        let dialect = PostgreSqlDialect {};
        let mut tokens =
            Tokenizer::new(&dialect, text).tokenize_with_location().map_err(|error| format!("{error} of the query"))?;
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        if tokens.len() > MAX_TOKENS {
            return Err(format!("the query has more than {MAX_TOKENS} words and signs; move long lists into a lookup"));
        }
        let mut words = BTreeSet::new();
        for token in &mut tokens {
            if let Token::Number(number, _) = &mut token.token
                && number.contains(['e', 'E'])
            {
                *number = syntax::without_exponent(number)?;
            }
            if let Token::Word(word) = &mut token.token {
                words.insert(word.value.to_lowercase());
                // A job has no database user for the word to stand for, and it is a common field.
                if word.keyword == Keyword::USER {
                    word.keyword = Keyword::NoKeyword;
                }
            }
        }
        // DataFusion would pass over it.
        if words.contains("tablesample") {
            return Err("TABLESAMPLE is not supported; filter on a hash, or on random()".into());
        }
        let statements = Parser::new(&dialect).with_tokens_with_locations(tokens).parse_statements();
        let statements =
            statements.map_err(|error| error.to_string().replace("sql parser error", "the SQL does not parse"))?;
        match <[Statement; 1]>::try_from(statements) {
            Ok([Statement::Query(query)]) => Ok(Self { query, words }),
            _ => Err("a query is one SELECT statement".into()),
        }
    }

    /// Whether the text has this word, in any case.
    pub fn mentions(&self, word: &str) -> bool {
        self.words.contains(word)
    }

    /// The names of the result's columns, as far as the text tells.
    pub fn column_names(&self) -> Option<Vec<String>> {
        let mut body = self.query.body.clone();
        let items = first_select(&mut body)?.projection.iter().map(|item| match item {
            SelectItem::UnnamedExpr(expr) => default_name(expr),
            SelectItem::ExprWithAlias { alias, .. } => Some(folded(alias)),
            _ => None,
        });
        items.collect()
    }

    /// The name of a result's column, from that of its field in the plan, if it has one.
    pub fn column_name(field: &str) -> Option<&str> {
        match field.strip_prefix('?').and_then(|marked| marked.split_once(' ')) {
            Some((_, UNNAMED)) => None,
            Some((position, name)) if position.parse::<usize>().is_ok() => Some(name),
            _ => Some(field),
        }
    }

    pub(super) fn statement(&self, relations: &[Arc<Relation>]) -> Result<Statement, String> {
        let mut query = self.query.clone();
        if let Some(select) = first_select(&mut query.body) {
            name_columns(select);
        }
        let _ = query.visit(&mut Adjust { relations, shadowed: Vec::new() });
        match ast::visit_expressions_mut(&mut query, |expr| {
            syntax::respell(expr).map_or_else(ControlFlow::Break, ControlFlow::Continue)
        }) {
            ControlFlow::Break(problem) => Err(problem),
            ControlFlow::Continue(()) => Ok(Statement::Query(query)),
        }
    }
}

fn folded(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_lowercase() }
}

fn first_select(body: &mut SetExpr) -> Option<&mut Select> {
    match body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(query) => first_select(&mut query.body),
        SetExpr::SetOperation { left, .. } => first_select(left),
        _ => None,
    }
}

/// The name that Postgres gives an expression without AS.
fn default_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(names) => names.last().map(folded),
        Expr::Function(function) => function.name.0.last()?.as_ident().map(folded),
        Expr::Cast { expr, .. } | Expr::Nested(expr) => default_name(expr),
        Expr::AtTimeZone { .. } => Some("timezone".into()),
        Expr::Extract { .. } => Some("extract".into()),
        Expr::CompoundFieldAccess { root, access_chain } => match access_chain.last()? {
            ast::AccessExpr::Dot(field) => default_name(field),
            ast::AccessExpr::Subscript(_) => default_name(root),
        },
        _ => None,
    }
}

/// Gives aliases that collide with nothing, which [`Query::column_name`] reads.
fn name_columns(select: &mut Select) {
    for (position, item) in select.projection.iter_mut().enumerate() {
        if let SelectItem::UnnamedExpr(expr) = item
            && !matches!(expr, Expr::Identifier(_))
        {
            let name = default_name(expr).unwrap_or_else(|| UNNAMED.into());
            *item = SelectItem::ExprWithAlias {
                expr: expr.clone(),
                alias: Ident::with_quote('"', format!("?{position} {name}")),
            };
        }
    }
}

struct Adjust<'a> {
    relations: &'a [Arc<Relation>],
    /// The names of the common table expressions in scope, innermost last, with whether their
    /// own definition has been passed.
    shadowed: Vec<(String, *const ast::Query, bool)>,
}

impl Adjust<'_> {
    /// The name by which the query knows an item of FROM, and its columns that `*` leaves out.
    fn hidden(&self, factor: &TableFactor) -> (Option<Ident>, Vec<ObjectName>) {
        match factor {
            TableFactor::Table { name, alias, .. } => {
                let table = name.0.last().and_then(|part| part.as_ident());
                let name = table
                    .map(folded)
                    .filter(|name| !self.shadowed.iter().any(|(cte, _, defined)| *defined && cte == name));
                let source =
                    self.relations.iter().find(|known| Some(&known.name) == name.as_ref() && known.source().is_some());
                let present = METADATA
                    .iter()
                    .filter(|column| source.is_some_and(|source| source.schema.index_of(column).is_ok()));
                let hidden = present.map(|column| Ident::new(*column).into()).collect();
                (alias.as_ref().map(|alias| &alias.name).or(table).cloned(), hidden)
            }
            TableFactor::Derived { alias, .. } | TableFactor::UNNEST { alias, .. } => {
                (alias.as_ref().map(|alias| alias.name.clone()), Vec::new())
            }
            _ => (None, Vec::new()),
        }
    }
}

impl VisitorMut for Adjust<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        let tables = query.with.iter().flat_map(|with| &with.cte_tables);
        self.shadowed.extend(tables.map(|cte| (folded(&cte.alias.name), &raw const *cte.query, false)));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        self.shadowed.truncate(self.shadowed.len() - query.with.as_ref().map_or(0, |with| with.cte_tables.len()));
        for (_, definition, defined) in &mut self.shadowed {
            *defined |= std::ptr::eq(*definition, query);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        let factors = select
            .from
            .iter()
            .flat_map(|from| std::iter::once(&from.relation).chain(from.joins.iter().map(|join| &join.relation)));
        let tables: Vec<_> = factors.map(|factor| self.hidden(factor)).collect();
        let hiding: Vec<_> = tables.iter().filter(|(_, hidden)| !hidden.is_empty()).collect();
        let without =
            |options: &ast::WildcardAdditionalOptions, hidden: &[ObjectName]| ast::WildcardAdditionalOptions {
                opt_exclude: (!hidden.is_empty()).then(|| ExcludeSelectItem::Multiple(hidden.to_vec())),
                ..options.clone()
            };
        let items = std::mem::take(&mut select.projection).into_iter().flat_map(|item| match (&item, &hiding[..]) {
            (SelectItem::Wildcard(options), [(_, hidden)]) => vec![SelectItem::Wildcard(without(options, hidden))],
            // With several sources the columns' names are ambiguous, so each table gets a `*` of its own.
            (SelectItem::Wildcard(options), [_, ..]) if tables.iter().all(|(name, _)| name.is_some()) => {
                let named = tables.iter().filter_map(|(name, hidden)| Some((name.clone()?, hidden)));
                let kind = |name: Ident| SelectItemQualifiedWildcardKind::ObjectName(name.into());
                named
                    .map(|(name, hidden)| SelectItem::QualifiedWildcard(kind(name), without(options, hidden)))
                    .collect()
            }
            (SelectItem::QualifiedWildcard(kind @ SelectItemQualifiedWildcardKind::ObjectName(table), options), _) => {
                let table = table.0.last().and_then(|part| part.as_ident()).map(folded);
                let hidden = hiding.iter().find(|(name, _)| name.as_ref().map(folded) == table);
                vec![SelectItem::QualifiedWildcard(
                    kind.clone(),
                    without(options, hidden.map_or(&[], |(_, hidden)| hidden)),
                )]
            }
            _ => vec![item],
        });
        select.projection = items.collect();
        ControlFlow::Continue(())
    }

    /// In Postgres, `unnest(tags) AS tag` names the column as well as the table.
    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Function { name, args, alias, .. } = factor
            && name.to_string().eq_ignore_ascii_case("unnest")
        {
            let exprs = args.iter().filter_map(|arg| match arg {
                FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
                _ => None,
            });
            let (alias, array_exprs) = (alias.clone(), exprs.collect());
            *factor = TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_offset_alias: None,
                with_ordinality: false,
            };
        }
        if let TableFactor::UNNEST { alias: Some(alias), array_exprs, .. } = factor
            && alias.columns.is_empty()
            && array_exprs.len() == 1
        {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
        ControlFlow::Continue(())
    }
}
