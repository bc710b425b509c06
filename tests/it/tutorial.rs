//! The tutorial's files, commands and output, as its reader would meet them.

use crate::support::{Database, JobFile, Launch, Record, Topic};

const TUTORIAL: &str = include_str!("../../docs/tutorial.md");

/// The first block of code in this language.
fn block(language: &str) -> &'static str {
    let (_, rest) = TUTORIAL.split_once(&format!("```{language}\n")).expect("the block starts");
    rest.split_once("```").expect("the block ends").0
}

#[test]
fn the_preview_prints_what_the_tutorial_shows() {
    let job = JobFile::exact(block("toml"));
    job.add_file("orders.jsonl", block("json"));
    let shown = job.command("preview").args(["--input", "orders=orders.jsonl"]).succeed();
    assert_eq!(shown.stdout, block("console").split_once('\n').unwrap().1);
}

#[test]
fn the_job_keeps_its_tables_through_a_kill_and_a_bad_record() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let body =
        block("toml").replace("name = \"orders\"", "").replace("topic = \"orders\"", &format!("topic = '{topic}'"));
    let job = JobFile::new(&database, &body);
    let mut echoed = TUTORIAL.split("echo '").skip(1).map(|rest| Record::new(rest.split_once('\'').unwrap().0));
    topic.produce(block("json").lines().map(Record::new));
    job.command("validate").succeed();

    let mut running = job.start();
    topic.produce(echoed.next());
    let revenue = ["de|2|140.49", "fr|2|15.00"];
    database.wait_for_rows("TABLE revenue ORDER BY 1", &revenue);
    running.kill();

    topic.produce(echoed.next());
    job.catch_up();
    assert_eq!(database.rows("TABLE revenue ORDER BY 1"), revenue);
    assert_eq!(database.count("orders"), 4);
    let listed = job.command("dead-letters list").succeed().stdout;
    assert!(listed.contains("five"), "{listed}");
}
