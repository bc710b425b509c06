//! Reading job files: variables, mistakes, refused queries, the JSON Schema and the examples.

use std::path::Path;

use crate::support::{Finished, JobFile, Launch, onceflow};

const SOURCE: &str = r#"name = "j"
[sources.orders]
topic = "orders"
columns = { id = "bigint", country = "text", cents = "bigint", at = "timestamptz" }
[lookups.countries]
query = "SELECT code, name FROM countries"
[sinks.out]
"#;
const SINK: &str = "table = \"out\"\nquery = \"SELECT id FROM orders\"\n";

fn validate(text: &str) -> Finished {
    JobFile::exact(text).command("validate").arg("--offline").env("SECRET", "hunter2").finish()
}

#[track_caller]
fn assert_refused(text: &str, line: usize, reason: &str) {
    let stderr =
        validate(text).expect_code(2).expect_stderr(&format!("job.toml, line {line}: ")).expect_stderr(reason).stderr;
    assert!(!stderr.contains("hunter2"), "{stderr}");
}

#[test]
fn a_mistake_is_reported_with_its_line_and_a_remedy() {
    let good = format!("{SOURCE}{SINK}");
    validate(&good).expect_code(0);
    for (from, to, line, reason) in [
        ("topic =", "topc =", 3, "unknown key `topc`; did you mean `topic`?"),
        ("topic = \"orders\"", "topic = \"orders", 3, "string"),
        ("topic =", "topic\u{a0}=", 3, "no-break"),
        ("\"orders\"", "\u{201c}orders\u{201d}", 3, "curly quotes"),
        ("table = \"out\"", "topic = \"orders\"", 8, "its own results"),
        ("FROM orders", "FROM orders WHERE id = 1 OR country NOT IN (SELECT code FROM countries)", 9, "use NOT EXISTS"),
        ("table = \"out\"", "table = \"onceflow.jobs\"", 8, "the ledger's"),
        ("table =", "key = \"id\"\ntable =", 8, "write a list in brackets"),
        ("table =", "window = { size = \"1month\" }\ntable =", 8, "at most weeks"),
        ("FROM orders", "FROM orders GROUP BY country", 9, "orders.id is neither in GROUP BY"),
        ("FROM orders", "FROM orders WHERE country = \\\"DE\\\"", 9, "write 'DE'"),
        ("FROM orders", "FROM orders TABLESAMPLE BERNOULLI (1)", 9, "TABLESAMPLE"),
        ("FROM orders", "INTO copy FROM orders", 9, "remove INTO"),
        ("name", "```toml\nname", 1, "backticks"),
        ("[sources", "offsets = \"kafka\"\n[sources", 2, "needs the ledger"),
        ("SELECT id", "SELECT country SIMILAR TO 'd%' AS x", 9, "use LIKE"),
        ("SELECT id", "SELECT at AT TIME ZONE 'Europe/Pariss' AS x", 9, "did you mean Europe/Paris?"),
        ("SELECT id", "SELECT to_char(at, 'YYYY-Q') AS x", 9, "at \"Q\""),
        ("id FROM orders", "code * cents AS x FROM orders, countries", 9, "declare its `columns`"),
        ("topic = \"orders\"", "", 2, "give one of `topic`, `topics` and `pattern`"),
        ("\"orders\"", "\"a b\"", 3, "not a topic's name"),
        ("\"orders\"", "\"${NOT_SET_ANYWHERE}\"", 3, "NOT_SET_ANYWHERE is not set"),
        ("\"orders\"", "\"${SECRET} b\"", 3, "\"${SECRET} b\" is not a topic's name"),
        ("\"text\"", "\"string\"", 4, "did you mean `text`?"),
        ("[lookups", "on_error = \"dead_letter\"\n[lookups", 5, "did you mean `dead-letter`?"),
        ("[lookups", "start = \"yesterday\"\n[lookups", 5, "\"earliest\""),
        ("[lookups", "event_time = { column = \"id\", max_delay = \"1s\" }\n[lookups", 5, "id is not a time"),
        ("[lookups", "partitioned_by = [\"contry\"]\n[lookups", 5, "did you mean country?"),
        ("[lookups", "[batch]\ninterval = 5\n[lookups", 6, "write it with a unit"),
        ("[lookups", "[batch]\nmax_records = \"${SECRET}\"\n[lookups", 6, "${SECRET}"),
        ("[lookups", "[batch]\nmax_records = 0\n[lookups", 6, "at least 1"),
        ("[lookups", "[kafka.properties]\n\"enable.auto.commit\" = true\n[lookups", 6, "cannot be set"),
        ("[lookups", "[postgres]\nurl = \"postgres://u:hunter2@h\n[lookups", 6, "string"),
        ("[lookups", "[sources.other]\ntopic = \"other\"\n[lookups", 5, "no sink reads this source"),
        ("table =", "key = [\"ids\"]\ntable =", 8, "did you mean id?"),
        ("table =", "emit = \"final\"\ntable =", 8, "add `window`"),
        ("table =", "increment = [\"id\"]\ntable =", 8, "scope = \"batch\""),
        ("table = \"out\"", "table = \"a.b.c\"", 8, "not a table's name"),
        ("query = \"SELECT id FROM orders\"", "", 7, "`query` is missing"),
        ("SELECT id", "SELECT cent", 9, "did you mean cents?"),
        ("SELECT id", "SELECT id + 1", 9, "give it one with AS"),
        ("SELECT id", "SELECT uper(country)", 9, "upper"),
        ("FROM orders", "FROM order_s", 9, "did you mean \"orders\"?"),
        ("FROM orders", "FROM orders WHERE", 9, "does not parse"),
        ("SELECT id FROM", "DELETE FROM", 9, "one SELECT"),
    ] {
        assert_refused(&good.replacen(from, to, 1), line, reason);
    }
}

#[test]
fn a_query_that_cannot_keep_the_rule_is_refused_with_the_reason() {
    for (query, reason, runs_per_batch) in [
        ("SELECT id FROM orders ORDER BY cents LIMIT 3", "LIMIT", true),
        ("SELECT id, rank() OVER (ORDER BY cents) FROM orders", "OVER", true),
        ("SELECT a.id FROM orders a JOIN orders b ON a.id = b.cents", "between sources", true),
        ("SELECT id FROM orders WHERE cents > (SELECT avg(cents) FROM orders)", "between sources", true),
        ("SELECT max(n) FROM (SELECT count(*) AS n FROM orders GROUP BY country) c", "aggregate over another", true),
        ("SELECT count(*) FROM orders GROUP BY country", "is not in SELECT", true),
        ("SELECT country, median(cents) FROM orders GROUP BY country", "median cannot be kept", true),
        ("SELECT country, count(*) FROM orders GROUP BY ROLLUP (country)", "ROLLUP", true),
        ("SELECT name, id FROM countries LEFT JOIN orders ON code = country", "no record matches", true),
        (
            "SELECT name, n FROM (SELECT country, count(*) AS n FROM orders GROUP BY 1) c JOIN countries ON code = country",
            "join first",
            true,
        ),
        ("SELECT country FROM orders GROUP BY 1 HAVING max(at) > now()", "now()", true),
        ("SELECT count(*) FROM orders UNION ALL SELECT max(id) FROM orders", "UNION of aggregates", true),
        ("SELECT name FROM countries", "reads no source", false),
    ] {
        let text = format!("{SOURCE}query = \"{query}\"\ntable = \"out\"\n");
        assert_refused(&text, 8, reason);
        validate(&(text + "scope = \"batch\"")).expect_code(if runs_per_batch { 0 } else { 2 });
    }
}

#[test]
fn variables_come_from_the_environment_defaults_and_files() {
    let query = "SELECT '${SECRET}' AS a, '${NOT_SET_ANYWHERE:-usual}' AS b, '${file:word.txt}' AS c, '$${SECRET}' AS d FROM orders";
    let job = JobFile::exact(&format!(
        "\u{feff}# ${{NOT_SET_ANYWHERE}}\r\nname = 'j'\r\n[sources.orders]\r\ntopic = 't'\r\n[sinks.out]\r\ntable = 'out'\r\nquery = \"{query}\""
    ));
    job.add_file("word.txt", "kept\n");
    job.add_file("in.jsonl", "{}");
    let shown = job
        .command("preview")
        .args(["--input", "orders=in.jsonl", "--format", "json"])
        .env("SECRET", "\"\n[x]")
        .succeed();
    assert_eq!(
        shown.json()["out"],
        serde_json::json!([{ "a": "\"\n[x]", "b": "usual", "c": "kept", "d": "${SECRET}" }])
    );
}

#[test]
fn the_committed_json_schema_is_current() {
    let committed =
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/job.schema.json")).unwrap();
    assert!(onceflow().arg("schema").succeed().stdout == committed, "run `onceflow schema > docs/job.schema.json`");
}

#[test]
fn the_example_jobs_are_valid() {
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/jobs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let jobs: Vec<_> = files.filter(|path| path.extension().is_some_and(|extension| extension == "toml")).collect();
    assert!(jobs.len() >= 5);
    for job in jobs {
        onceflow().arg("validate").arg(job).arg("--offline").succeed();
    }
}
