//! What can be checked of docker/ without a container engine.

use std::process::Command;

use super::shipped;
use crate::support::{Database, JobFile, Launch, Topic};

#[test]
fn the_compose_stacks_job_counts_what_its_generator_prints() {
    let (database, topic) = (Database::new(), Topic::new(4));
    let generator =
        Command::new("sh").args(["-c", "bash \"$0\" | head -n 300"]).arg(shipped("docker/generate-orders")).succeed();
    topic.produce(generator.stdout.lines());
    let body = std::fs::read_to_string(shipped("docker/job.toml")).expect("the job");
    let body = body.replace("name = \"revenue\"", "").replace("topic = \"orders\"", &format!("topic = \"{topic}\""));
    JobFile::new(&database, &body).catch_up();

    database.execute("CREATE TABLE sent (line jsonb)");
    database.copy_in("COPY sent FROM STDIN", generator.stdout.as_bytes());
    assert_eq!(database.count("sent"), 300);
    let expected = "SELECT line ->> 'country', sum((line ->> 'cents')::bigint) FROM sent GROUP BY 1";
    database.assert_same_rows("SELECT country, cents FROM revenue_by_country", expected);
    database.assert_same_rows("SELECT country, sum(cents) FROM revenue_by_minute GROUP BY 1", expected);
}

#[test]
fn the_compose_stack_mounts_only_files_that_exist() {
    let compose = std::fs::read_to_string(shipped("docker/compose.yml")).expect("the stack");
    let mounts: Vec<_> =
        compose.lines().filter_map(|line| line.trim().strip_prefix("- ")?.strip_suffix(":ro")).collect();
    assert!(!mounts.is_empty());
    for mount in mounts {
        assert!(shipped("docker").join(mount.split(':').next().expect("a source")).exists(), "{mount}");
    }
    Command::new("promtool").args(["check", "config", "--syntax-only"]).arg(shipped("docker/prometheus.yml")).succeed();
}
