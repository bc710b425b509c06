//! Editing the query of a sink that has state.

use super::{Case, Orders, sinks};

const BEFORE: Case = Case(
    "totals",
    "",
    r#"SELECT "user", paid, count(*) AS n, sum(units) AS units, count(DISTINCT day) AS extra FROM orders GROUP BY 1, 2 HAVING count(*) > 5"#,
    None,
);

fn started() -> (Orders, crate::support::JobFile) {
    let mut orders = Orders::new();
    let job = orders.job(100, "", &[BEFORE]);
    orders.add(300);
    job.catch_up();
    (orders, job)
}

#[test]
fn an_edit_that_the_state_can_answer_rewrites_the_table() {
    let (mut orders, job) = started();
    let after = [Case(
        "totals",
        "",
        r#"SELECT o."user", paid, count(*) * 2 AS n, sum(amount) AS units, (avg(amount) * 10)::bigint AS extra
           FROM (SELECT *, units AS amount FROM orders) o GROUP BY paid, o."user" HAVING sum(amount) < 30"#,
        None,
    )];
    job.rewrite(&orders.job_text("", &sinks(&after)));
    job.catch_up();
    orders.check(&after);
    for count in [1, 200] {
        orders.add(count);
        job.catch_up();
        orders.check(&after);
    }
}

#[test]
fn an_edit_rewrites_open_windows_sessions_and_the_row_of_a_bare_aggregate() {
    let cases = |value: &'static str| {
        let [fixed, sessions, bare] = [
            format!("SELECT window_start, {value} AS n FROM orders GROUP BY 1"),
            format!("SELECT window_start, paid, {value} AS n FROM orders GROUP BY 1, 2"),
            format!("SELECT {value} AS n FROM orders HAVING {value} > 0"),
        ];
        format!(
            "[sinks.fixed]\ntable = 'fixed'\nwindow = {{ size = '100d' }}\nquery = '{fixed}'\n\
             [sinks.sessions]\ntable = 'sessions'\nwindow = {{ gap = '1d' }}\nquery = '{sessions}'\n\
             [sinks.bare]\ntable = 'bare'\nquery = '{bare}'\n"
        )
    };
    let mut orders = Orders::new();
    let job = orders.job(100, "", &[]);
    for value in ["count(*) + sum(units)", "-sum(units)", "sum(units)"] {
        job.rewrite(&orders.job_text("", &cases(value)));
        orders.add(40);
        job.catch_up();
        let database = &orders.database;
        database.assert_same_rows("SELECT n FROM fixed", &format!("SELECT {value} FROM orders"));
        database
            .assert_same_rows("SELECT paid, n FROM sessions", &format!("SELECT paid, {value} FROM orders GROUP BY 1"));
        database.assert_same_rows("SELECT n FROM bare", &format!("SELECT {value} FROM orders HAVING {value} > 0"));
    }
}

#[test]
fn another_table_is_filled_from_the_state() {
    let (mut orders, job) = started();
    job.rewrite(&orders.job_text("", &sinks(&[BEFORE]).replace("table = \"totals\"", "table = \"moved\"")));
    orders.add(1);
    job.catch_up();
    orders.check(&[Case("moved", "", BEFORE.2, None)]);
}

#[test]
fn case_12_counts_continue_under_a_new_filter_and_beside_a_new_sink() {
    let (mut orders, job) = started();
    let filtered = BEFORE.2.replace("FROM orders", "FROM orders WHERE units > 2");
    let added = Case("added", "", "SELECT count(*) AS n FROM orders", Some("SELECT 200::bigint"));
    job.rewrite(&orders.job_text("", &(sinks(&[BEFORE]).replace(BEFORE.2, &filtered) + &sinks(&[added]))));
    orders.add(200);
    job.catch_up().expect_stderr("is new, so it starts empty");
    orders.database.assert_same_rows("TABLE totals", &filtered.replace("units > 2", "units > 2 OR id <= 300"));
    assert_eq!(orders.database.rows("TABLE added"), ["200"]);
}

#[test]
fn an_edit_that_the_state_cannot_answer_is_refused_before_any_write() {
    let (mut orders, job) = started();
    orders.add(50);
    let table = orders.database.rows("TABLE totals ORDER BY 1, 2");
    for (from, to, reason) in [
        ("sum(units)", "sum(units + 1)", "now needs sum(add("),
        ("count(*) AS n", "max(id) AS n", "now needs max(id: integer)"),
        (r#"SELECT "user", paid"#, r#"SELECT "user", NOT paid AS paid"#, "grouped by (paid: boolean, user: text)"),
    ] {
        job.rewrite(&orders.job_text("", &sinks(&[BEFORE]).replace(from, to)));
        let refused = job.try_catch_up().expect_stderr(reason).expect_stderr("new sink");
        assert_eq!(refused.code, Some(2));
        assert_eq!(orders.database.rows("TABLE totals ORDER BY 1, 2"), table);
    }
    job.rewrite(&orders.job_text("", &sinks(&[BEFORE])));
    job.catch_up();
    orders.check(&[BEFORE]);
}
