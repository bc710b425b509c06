//! `rewind`

use super::orders::{self, orders, tables};
use super::{SEEN, SUMS, input, last_batch, numbers, stored_offsets, sums_of};
use crate::support::{Database, Finished, JobFile, Launch, Record, Signal, Topic, test_job};

fn rewind(job: &JobFile, arguments: &str) -> Finished {
    job.command("rewind").args(arguments.split(' ')).finish()
}

#[test]
fn a_windowed_job_with_a_bug_is_rewound_mended_and_ends_like_a_clean_run() {
    let (database, clean, topic) = (Database::new(), Database::new(), Topic::new(2));
    let job = JobFile::new(&database, &orders::job(&topic, "true"));
    topic.produce(orders(0..110));
    job.catch_up();
    let (good, offsets, before) = (last_batch(&database), stored_offsets(&database), tables(&database, "public", ""));
    let time: String = database.scalar("SELECT to_json(to_timestamp(max(time) / 1e6)) #>> '{}' FROM onceflow.batches");

    job.rewrite(&orders::job(&topic, "n % 4 > 0"));
    topic.produce(orders(110..300));
    job.catch_up();
    let spoilt = tables(&database, "public", "");
    assert!(before.iter().all(|(table, rows)| !rows.is_empty() && spoilt[table] != *rows));

    job.rewrite(&orders::job(&topic, "true"));
    let plan = rewind(&job, &format!("--to-datetime {time} --format json")).expect_code(0).json();
    assert_eq!((plan["to_batch"].as_i64(), plan["dead_letters"].as_i64()), (Some(good), Some(4)));
    assert_eq!(tables(&database, "public", ""), spoilt);
    rewind(&job, &format!("--to-batch {good} --execute")).expect_code(0);
    assert_eq!(tables(&database, "public", ""), before);
    assert_eq!((stored_offsets(&database), database.count("onceflow.dead_letters")), (offsets, 2));

    job.catch_up();
    JobFile::new(&clean, &orders::job(&topic, "true")).catch_up();
    assert_eq!(tables(&database, "public", "_batch"), tables(&clean, "public", "_batch"));
    assert_eq!(database.count("onceflow.dead_letters"), 6);
    database.assert_same_rows("SELECT n FROM lines", "SELECT n FROM generate_series(0, 299) n WHERE n % 50 < 49");
    database.assert_same_rows("TABLE added", "SELECT name, sum(n) FROM lines GROUP BY name");

    rewind(&job, "--to-batch 0 --execute").expect_code(0);
    assert!(tables(&database, "public", "").values().all(Vec::is_empty));
    assert_eq!((stored_offsets(&database), database.count("onceflow.state")), (vec![0, 0], 0));
}

#[test]
fn lanes_go_back_together_and_a_frozen_instance_is_fenced() {
    let (database, topic) = (Database::new(), Topic::new(4));
    let keyed = |range: std::ops::Range<i64>| {
        numbers(range.clone())
            .zip(range)
            .map(|(record, n)| record.key(format!("name-{}", n % 3)).partition(n as i32 % 3))
    };
    let job = JobFile::new(&database, &format!("{}{SEEN}{SUMS}", input(&topic, "partitioned_by = ['name']")));
    topic.produce(keyed(0..20));
    job.catch_up().expect_stderr("holding 4 lane");
    let good = last_batch(&database);
    topic.produce(keyed(20..40));
    let mut process = job.start();
    process.wait_until("forty are read", || database.count("seen") == 40);
    rewind(&job, &format!("--to-batch {good} --execute")).expect_code(1).expect_stderr("the job is running");

    // It freezes in a commit, holding its lanes.
    let lock = database.hold("LOCK TABLE sums");
    topic.produce(keyed(40..60));
    process.wait_until("the commit waits", || database.blocked_sessions() > 0);
    process.signal(Signal::Stop);
    drop(lock);
    crate::support::eventually("it counts as gone", || {
        let rewound = rewind(&job, &format!("--to-batch {good} --execute"));
        assert!(rewound.code == Some(0) || rewound.stderr.contains("the job is running"), "{rewound:?}");
        database.execute("UPDATE onceflow.instances SET seen_at = seen_at - interval '1 minute'");
        rewound.code == Some(0)
    });
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 19)"));

    process.signal(Signal::Cont);
    process.wait_until("all is read again", || stored_offsets(&database) == [20, 20, 20, 0]);
    process.terminate().expect_code(0);
    database.assert_same_rows("SELECT n FROM seen", "SELECT generate_series(0, 59)");
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 59)"));
}

#[test]
fn what_others_wrote_to_the_same_tables_stays() {
    let (database, topics) = (Database::new(), [Topic::new(2), Topic::new(1)]);
    database.execute(
        "CREATE DOMAIN label AS text NOT NULL;
         CREATE TABLE latest (id int GENERATED ALWAYS AS IDENTITY, name text PRIMARY KEY, n bigint,
                              twice bigint GENERATED ALWAYS AS (n * 2) STORED, note label DEFAULT 'new');
         INSERT INTO latest (name, n) VALUES ('name-0', -1)",
    );
    let added = "[sinks.added]\ntable = 'added'\nscope = 'batch'\nkey = ['name']\nincrement = ['total']\nrewind = true
                 query = 'SELECT name, sum(n) AS total FROM input GROUP BY name'\n";
    let latest = "[sinks.latest]\ntable = 'latest'\nkey = ['name']\nrewind = true\nquery = 'SELECT name, n FROM input'";
    let ours = JobFile::new(&database, &format!("{}{SEEN}{added}{latest}", input(&topics[0], "")));
    let theirs = JobFile::new(&database, &format!("{}{SEEN}{added}", input(&topics[1], "")));
    for (job, topic, range) in [(&ours, 0, 0..10), (&theirs, 1, 100..102), (&ours, 0, 10..20)] {
        topics[topic].produce(numbers(range));
        job.catch_up();
    }
    database.execute("UPDATE latest SET note = 'edited'");

    rewind(&ours, "--to-batch 0 --execute").expect_code(0);
    assert_eq!(database.rows("SELECT n FROM seen ORDER BY n"), ["100", "101"]);
    database.assert_same_rows("TABLE added", &sums_of("generate_series(100, 101)"));
    assert_eq!(database.rows("TABLE latest"), ["1|name-0|-1|-2|edited"]);
}

#[test]
fn an_edit_that_dropped_an_aggregate_can_be_undone() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let (good, bad) = (input(&topic, "") + SUMS, input(&topic, "") + &SUMS.replace("sum(n)", "count(*)"));
    let both = good.replace("sum(n)", "sum(n) + 0 * count(*)");
    let job = JobFile::new(&database, &both);
    topic.produce(numbers(0..10));
    job.catch_up();
    let before = last_batch(&database);
    job.rewrite(&bad);
    topic.produce(numbers(10..20));
    job.catch_up();

    job.rewrite(&good);
    job.try_catch_up().expect_code(2).expect_stderr("was not kept");
    job.command("replay").args(["--from-batch", &(before + 1).to_string(), "--into", "trial"]).succeed();
    rewind(&job, &format!("--to-batch {before} --execute")).expect_code(0);
    job.catch_up();
    for table in ["TABLE trial.sums", "TABLE sums"] {
        database.assert_same_rows(table, &sums_of("generate_series(0, 19)"));
    }
}

#[test]
fn values_of_any_type_and_sums_of_floats_come_back_exactly() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        r#"CREATE TYPE mood AS ENUM ('sad', 'glad');
           CREATE TABLE "Odd ""one""" (k text, t bigint, image float8, e mood, was bytea, pair int[], place jsonb, r interval,
                                       o numeric, UNIQUE NULLS NOT DISTINCT (k, t));
           INSERT INTO "Odd ""one""" VALUES
               (NULL, 0, 0.1, 'sad', '\x00ff', '{1,NULL}', '"text"', '1 mon -2 sec', 1e-30),
               ('name-1', 1, '-0', 'glad', '', '{}', '{"a": [null]}', NULL, 'NaN')"#,
    );
    let sink = r#"[sinks.added]
        table = '"Odd ""one"""'
        scope = 'batch'
        key = ['k', 't']
        increment = ['image']
        rewind = true
        query = """SELECT nullif(name, 'name-0') AS k, n % 2 AS t, sum(n::float8 / 7) AS image, 'glad' AS e,
            '[1]' AS place, max(n) AS o FROM input GROUP BY 1, 2""""#;
    let job = JobFile::new(&database, &format!("[batch]\nmax_records = 4\n{}{sink}", input(&topic, "")));
    let rows = || database.rows(r#"SELECT * FROM "Odd ""one""" ORDER BY k, t"#);
    let before = rows();
    topic.produce(numbers(0..40));
    job.catch_up();
    assert_eq!(rows().len(), 6);
    rewind(&job, "--to-batch 0 --execute").expect_code(0);
    assert_eq!(rows(), before);
}

#[test]
fn outputs_that_cannot_be_taken_back_need_a_flag_and_lost_records_refuse() {
    let (database, topic, output) = (Database::new(), Topic::new(1), Topic::new(1));
    let latest = |rewind| {
        format!(
            "[sinks.latest]\ntable = 'latest'\nkey = ['name']\nrewind = {rewind}\nquery = 'SELECT name, n FROM input'\n"
        )
    };
    let copy = format!("[sinks.copy]\ntopic = '{output}'\nquery = 'SELECT n FROM input'");
    let job = JobFile::new(&database, &format!("{}{SEEN}{}{copy}", input(&topic, ""), latest(false)));
    rewind(&job, "--to-batch 0").expect_code(1).expect_stderr("has never run");
    topic.produce(numbers(0..10));
    job.catch_up();

    // What counts is how the batches ran, and not what the job is now.
    job.rewrite(&format!("{}{SEEN}{}", input(&topic, ""), latest(true)));
    let plan = rewind(&job, "--to-batch 0").expect_code(0).stdout;
    assert!(plan.contains(&format!("table public.latest, topic {output} cannot be taken back")), "{plan}");
    rewind(&job, "--to-batch 0 --execute").expect_code(2).expect_stderr("--accept-irreversible");
    assert_eq!(database.count("seen"), 10);
    rewind(&job, "--to-batch 0 --accept-irreversible --execute").expect_code(0);
    assert_eq!((database.count("seen"), database.count("latest")), (0, 3));
    rewind(&job, "--to-batch 0").expect_code(1).expect_stderr("nothing to take back");

    job.catch_up();
    topic.delete_records(0, 4);
    rewind(&job, "--to-batch 0 --execute").expect_code(1).expect_stderr("no longer has offsets 0..4");
    topic.recreate(1);
    topic.produce((0..10).map(|_| Record::from("{}")));
    rewind(&job, "--to-batch 0 --execute").expect_code(1).expect_stderr("has been recreated");
    job.command("offsets reset").args(["--to-earliest", "--execute"]).succeed();
    rewind(&job, "--to-batch 0 --execute").expect_code(1).expect_stderr("history only after");
    assert_eq!(database.count("seen"), 10);
}

#[test]
fn a_library_job_is_replayed_and_rewound_by_its_own_binary() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute("CREATE TABLE calls ()");
    let command = |arguments: &str| {
        let mut command = test_job("sums", &database);
        command.env("TOPIC", topic.name()).args(arguments.split(' '));
        command
    };
    let minutes = "SELECT 'name-' || n % 3, n / 60, sum(n) FROM generate_series(0, 179) n GROUP BY 1, 2";
    topic.produce(numbers(0..100));
    command("run --until-caught-up").succeed();
    let good = last_batch(&database);
    topic.produce(numbers(100..200));
    command("run --until-caught-up").env("BUG", "1").succeed();
    assert!(!database.difference("TABLE sums", &sums_of("generate_series(0, 199)")).is_empty());

    // Its JSON would be spoilt if the job's own printing ran.
    let calls = database.count("calls");
    let replayed = command(&format!("replay --from-batch {} --into trial --format json", good + 1)).succeed().json();
    assert_eq!((replayed["records"].as_i64(), database.count("calls")), (Some(100), calls));
    database.assert_same_rows("TABLE trial.sums", &sums_of("generate_series(0, 199)"));
    database.assert_same_rows("SELECT name, minute, total FROM trial.minutes", &format!("{minutes} HAVING n / 60 > 0"));

    let rewind = format!("rewind --to-batch {good} --execute");
    command(&rewind).finish().expect_code(2).expect_stderr("output calls, output print cannot be taken back");
    command(&rewind).arg("--accept-irreversible").succeed();
    let state = command("state --name sums --key name-1 --format json").succeed().json();
    assert_eq!(state[0]["value"].as_i64(), Some((0..100).filter(|n| n % 3 == 1).sum()));
    command("run --until-caught-up").succeed();
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 199)"));
    database.assert_same_rows("SELECT name, minute, total FROM minutes", minutes);
}
