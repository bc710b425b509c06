//! Sinks without a window.

use super::{Case, Orders, agree_with_postgres};
use crate::support::Launch;

#[rustfmt::skip]
const AGGREGATES: &[Case] = &[
    Case("counts", "", "SELECT country, count(*), count(cents) AS known FROM orders GROUP BY country", None),
    Case("sums", "", "SELECT country, sum(cents) AS c, sum(units) AS u, sum(price) AS p, sum(exact) AS e, sum(weight) AS w FROM orders GROUP BY 1", None),
    Case("means", "", r#"SELECT "user", avg(cents) AS c, avg(units) AS u, avg(price) AS p, avg(exact) AS e, avg(weight) AS w FROM orders GROUP BY 1"#, None),
    Case("extremes", "", r#"SELECT paid, min(cents) AS a, max(price) AS b, min("user") AS c, max(country) AS d, min(at) AS e, max(day) AS f, min(weight) AS g FROM orders GROUP BY paid"#, None),
    Case("bare", "", "SELECT count(*) AS n, sum(units) AS units, max(at) - min(at) AS span FROM orders", None),
    Case("bare_of_nothing", "", "SELECT count(*) AS n, sum(units) AS units FROM orders WHERE id < 0", None),
    Case("distincts", "", r#"SELECT country, count(DISTINCT "user") AS users, count(DISTINCT price) AS prices, count(DISTINCT tags) AS tags FROM orders GROUP BY country"#, None),
    Case("spreads", "", "SELECT country, round(stddev(units)::numeric, 6) AS a, round(stddev_pop(price)::numeric, 4) AS b, round(variance(weight)::numeric, 5) AS c, round(var_pop(units)::numeric, 5) AS d FROM orders GROUP BY country", None),
    Case("spread_of_one", "", "SELECT id, stddev_samp(units)::float8 AS sample, var_pop(units)::float8 AS whole FROM orders WHERE id < 30 GROUP BY id", None),
    Case("booleans", "", r#"SELECT "user", bool_and(paid) AS always, bool_or(NOT paid) AS ever, every(units > -3) AS sane FROM orders GROUP BY 1"#, None),
    Case("ends", "", "SELECT country, first_value(price ORDER BY at, id) AS a, last_value(tags ORDER BY id) AS b, first_value(id ORDER BY units DESC, user NULLS FIRST, id) AS c FROM orders GROUP BY country",
        Some(r#"SELECT country, (array_agg(price ORDER BY at, id))[1], (SELECT tags FROM orders o WHERE o.id = max(orders.id)), (array_agg(id ORDER BY units DESC, "user" NULLS FIRST, id))[1] FROM orders GROUP BY country"#)),
    Case("arrivals", "", "SELECT user, first_value(id) AS a, last_value(id) AS b, last_value(id) FILTER (WHERE NOT paid) AS c FROM orders GROUP BY user",
        Some(r#"SELECT "user", min(id), max(id), max(id) FILTER (WHERE NOT paid) FROM orders GROUP BY 1"#)),
    Case("approximate", "", "SELECT abs(approx_distinct(id)::bigint - count(*)) <= count(*) / 20 AS near, approx_distinct(country) AS few FROM orders",
        Some("SELECT true, count(DISTINCT country) FROM orders")),
    Case("filters", "", "SELECT country, count(*) FILTER (WHERE paid) AS n, sum(100 / units) FILTER (WHERE units <> 0) AS s, count(DISTINCT day) FILTER (WHERE weight > 50.5) AS d FROM orders GROUP BY country", None),
    Case("entering", "", r#"SELECT "user", count(*) AS n FROM orders GROUP BY 1 HAVING count(*) >= 17"#, None),
    Case("leaving", "", r#"SELECT "user", country, count(*) AS n FROM orders GROUP BY 1, 2 HAVING count(*) % 2 = 1"#, None),
    Case("guarded", "", r#"SELECT "user", paid, 1000 / sum(units) AS ratio FROM orders GROUP BY 1, 2 HAVING sum(units) <> 0"#, None),
    Case("formulas", "", "SELECT country, sum(cents) / count(*) AS a, round(avg(price), 2) AS b, 100 * sum(CASE WHEN paid THEN 1 ELSE 0 END) / count(*) AS c, sum(price) * 1.19 AS d, avg(units) * 100 AS e, sum(price * units) AS f, avg(units)::float8 AS g FROM orders GROUP BY country", None),
    Case("by_expression", "", "SELECT date_trunc('hour', at) AS hour, upper(country) AS country, units % 2 AS odd, count(*) AS n FROM orders GROUP BY 1, 2, 3", None),
    Case("by_many_types", "", "SELECT day, token, paid, round(price, -2) AS band, count(*) AS n FROM orders GROUP BY 1, 2, 3, 4", None),
    Case("by_zero", "", "SELECT weight * 0 AS zero, count(*) AS n FROM orders GROUP BY 1", None),
    Case("by_array", "", "SELECT tags, count(*) AS n FROM orders GROUP BY tags", None),
    Case("by_field", "", "SELECT address.city, extra->>'level' AS level, sum(address.zip) AS zips FROM orders GROUP BY 1, 2",
        Some("SELECT (address).city, extra->>'level', sum((address).zip) FROM orders GROUP BY 1, 2")),
    Case("by_tag", "", "SELECT tag, count(*) AS n FROM orders, unnest(tags) AS tag GROUP BY tag", None),
    Case("by_item", "", "SELECT item.sku, sum(item.count) AS n FROM (SELECT unnest(items) AS item FROM orders) o GROUP BY 1",
        Some("SELECT sku, sum(count) FROM orders, unnest(items) GROUP BY 1")),
    Case("pairs", "", "SELECT DISTINCT country, paid FROM orders", None),
    Case("latest", "", r#"SELECT DISTINCT ON ("user") "user", id, price FROM orders ORDER BY "user", at DESC, id"#, None),
    Case("union_totals", "", "SELECT side, sum(n) AS n FROM (SELECT 'in' AS side, units AS n FROM orders WHERE paid UNION ALL SELECT country, price FROM orders) u GROUP BY side", None),
    Case("union_set", "", r#"SELECT country AS word FROM orders UNION SELECT "user" FROM orders"#, None),
    Case("common_tables", "", "WITH good AS (SELECT * FROM orders WHERE paid), totals AS (SELECT country, count(*) AS n FROM good GROUP BY country) SELECT country, n * 2 AS twice FROM totals WHERE n > 5 ORDER BY n", None),
    Case("by_lookup", "", "SELECT c.name, count(*) AS n, sum(o.price * c.tax) AS tax FROM orders o LEFT JOIN countries c ON c.code = o.country GROUP BY c.name", None),
    Case("digits", "", "SELECT country, avg(units)::text AS a, avg(price / 1000)::text IS NULL AS b, sum(exact)::text AS c, (sum(price) / 7)::text AS d FROM orders GROUP BY country",
        Some("SELECT country, trim_scale(avg(units))::text, avg(price) IS NULL, sum(exact)::text, trim_scale(sum(price) / 7)::text FROM orders GROUP BY country")),
    Case("with_constant", r#"key = ["kind", "country"]"#, "SELECT 'all' AS kind, country, count(*) AS n FROM orders GROUP BY country", None),
];

#[rustfmt::skip]
const ROWS: &[Case] = &[
    Case("copies", "", r#"SELECT id, "user", cents, units, price, exact, weight, paid, at, day, token, extra, tags FROM orders"#, None),
    Case("everything", "", "SELECT *, _topic IS NOT NULL AS sourced FROM orders",
        Some(r#"SELECT id, "user", country, cents, units, price, exact, weight, paid, at, day, token, extra, tags, to_jsonb(items), to_jsonb(address), true FROM orders"#)),
    Case("selections", "", "SELECT id FROM orders WHERE (weight BETWEEN 1.25 AND 60.5 OR country IN ('de', 'fr')) AND at > '2023-11-14 22:30:00+00' AND country NOT LIKE 'x%' AND price > 10", None),
    Case("scalars", "", "SELECT id, coalesce(weight, 0.1) AS a, price / 7 AS b, units / 2 AS c, weight::int AS d, price::int AS e, country || '-' || id AS f, substr(country, 1, 1) AS g, at + interval '1 day' AS h, extract(hour FROM at) AS i, nullif(units, 0) AS j, -units AS k, weight::numeric AS l, cents / 100.0 AS m, at::date AS n FROM orders", None),
    Case("numbers", "", "SELECT id, round(weight) AS a, round(price) AS b, ceiling(weight) AS c, sign(weight) AS d, mod(units, 3) AS e, units / 1e3 AS f, price * 25e-3 AS g FROM orders", None),
    Case("zones", "", "SELECT id, at AT TIME ZONE 'Asia/Kolkata' AS a, (at AT TIME ZONE 'america/new_york')::date AS b, day AT TIME ZONE 'Europe/Berlin' AS c,
        (timestamp '2024-03-31 00:00:00' + id * interval '1 minute') AT TIME ZONE 'Europe/Berlin' AS skipped,
        (timestamp '2024-10-27 00:00:00' + id * interval '1 minute') AT TIME ZONE 'Europe/Berlin' AS repeated,
        at AT TIME ZONE (CASE WHEN paid THEN 'Asia/Tokyo' WHEN NOT paid THEN 'UTC' END) AS d FROM orders", None),
    Case("calendar", "", r#"SELECT id, day + interval '90 minutes' AS a, at - weight * interval '1 month 1 day 1 second' AS b, to_char(at, 'YYYY-MM-DD"T"HH24:MI:SS.MS Dy FMMonth iw') AS c, to_date(to_char(day, 'DD/MM/YYYY'), 'DD/MM/YYYY') AS d FROM orders"#, None),
    Case("spans", "", "SELECT id, at - day > interval '1 day' AS a, at - day BETWEEN '30 hours' AND interval '2 days' AS b, extract(epoch FROM least(at - day, interval '1 day')) AS c, units * interval '12 hours' = interval '1 day' AS d FROM orders", None),
    Case("literals", "", "SELECT id, token = '00000000000000000000000000000001' AS a, upper(token::text)::uuid = token AS b, at < '9999-12-31' AS c, CASE WHEN paid THEN day ELSE '9999-12-31' END AS d, (extra->>'note')::jsonb AS e FROM orders", None),
    Case("documents", "", "SELECT id, extra->'note' AS a, extra->'note'->>'by' AS b, (extra->'list'->> -1)::int AS c, extra->>'none' AS d FROM orders", None),
    Case("last_orders", r#"key = ["user"]"#, "SELECT user, id, price FROM orders WHERE paid",
        Some(r#"SELECT DISTINCT ON ("user") "user", id, price FROM orders WHERE paid ORDER BY "user", id DESC"#)),
    Case("last_of_union", r#"key = ["user"]"#, "SELECT user, id FROM orders WHERE paid UNION ALL SELECT user, id FROM orders WHERE NOT paid",
        Some(r#"SELECT "user", max(id) FROM orders WHERE paid IS NOT NULL GROUP BY 1"#)),
    Case("tagged", "", "SELECT id, unnest(tags) AS tag FROM orders", None),
    Case("maybe_tagged", "", "SELECT o.id, t.tag FROM orders o LEFT JOIN LATERAL unnest(o.tags) AS t(tag) ON true", None),
    Case("lines", "", "SELECT id, item.sku, item.count FROM orders CROSS JOIN unnest(items) AS item", None),
    Case("joined", "", "SELECT id, name FROM orders JOIN countries ON code = country AND (tax IS NULL OR tax * units > 0.5)", None),
    Case("taxed", "", "SELECT id, (price * tax)::text AS digits FROM orders JOIN countries ON code = country", None),
    Case("joined_backwards", "", "SELECT name, id FROM countries c RIGHT JOIN orders o ON c.code = o.country AND c.region = o.units", None),
    Case("joined_by_comma", "", "SELECT id, name FROM orders, countries WHERE code = country AND units > region", None),
    Case("members", "", "SELECT id FROM orders WHERE country IN (SELECT code FROM countries WHERE region = 2)", None),
    Case("strangers", "", "SELECT id FROM orders WHERE country NOT IN (SELECT code FROM countries)", None),
    Case("absent", "", "SELECT id FROM orders o WHERE NOT EXISTS (SELECT 1 FROM countries c WHERE c.region = o.units)", None),
    Case("either", "", "SELECT id FROM orders o WHERE units = 9 OR EXISTS (SELECT 1 FROM countries c WHERE c.code = o.country)", None),
    Case("above", "", "SELECT id FROM orders WHERE units > (SELECT max(region) FROM countries)", None),
    Case("added_up", "scope = 'batch'\nkey = ['country']\nincrement = ['n', 'cents']", "SELECT country, count(*) AS n, coalesce(sum(cents), 0) AS cents FROM orders GROUP BY country", None),
    Case("self_joined", "scope = 'batch'", "SELECT a.id, b.units, c.name, row_number() OVER (PARTITION BY a.id, c.name) AS one FROM orders a JOIN orders b USING (id) JOIN countries c ON c.code = a.country", None),
];

#[test]
fn aggregates_equal_postgres_in_small_batches() {
    agree_with_postgres(37, "", AGGREGATES);
}

#[test]
fn aggregates_equal_postgres_in_large_batches() {
    agree_with_postgres(100_000, "", AGGREGATES);
}

#[test]
fn rows_equal_postgres_in_small_batches() {
    agree_with_postgres(37, "", ROWS);
}

#[test]
fn rows_equal_postgres_in_large_batches() {
    agree_with_postgres(100_000, "", ROWS);
}

#[test]
fn a_batch_with_more_groups_than_are_folded_at_once_keeps_the_order_of_records() {
    let cases = [Case(
        "many",
        "",
        "SELECT n % 40000 AS slot, count(*) AS n, first_value(n) AS a, last_value(n) AS b FROM (SELECT unnest(range(id * 500, id * 500 + 500)) AS n FROM orders WHERE user = 'u1') o GROUP BY 1 HAVING slot % 500 = 7",
        Some(
            r#"SELECT n % 40000, count(*), min(n), max(n) FROM (SELECT id * 500 + 7 AS n FROM orders WHERE "user" = 'u1') o GROUP BY 1"#,
        ),
    )];
    let mut orders = Orders::new();
    let job = orders.job(100_000, "", &cases);
    orders.add(6000);
    job.catch_up();
    orders.check(&cases);
}

#[test]
fn groups_within_a_partition_get_a_lane_for_each() {
    let cases = [
        Case(
            "by_user",
            "",
            r#"SELECT "user", paid, count(*) AS n, count(DISTINCT day) AS days FROM orders GROUP BY 1, 2"#,
            None,
        ),
        Case(
            "last_by_user",
            "key = ['user']",
            "SELECT user, id FROM orders",
            Some(r#"SELECT "user", max(id) FROM orders GROUP BY 1"#),
        ),
    ];
    let (_orders, job) = agree_with_postgres(50, "partitioned_by = ['user']", &cases);
    assert!(job.command("validate").succeed().stdout.contains("per partition"));
}

#[test]
fn repartitioned_groups_equal_postgres() {
    let cases = [
        Case(
            "by_country",
            "repartition = true",
            r#"SELECT country, avg(cents) AS c, count(DISTINCT "user") AS users, max(at) AS at FROM orders GROUP BY 1"#,
            None,
        ),
        Case(
            "by_units",
            "repartition = 2",
            "SELECT units, count(*) AS n FROM orders GROUP BY 1 HAVING count(*) % 3 > 0",
            None,
        ),
    ];
    let (_orders, job) = agree_with_postgres(50, "", &cases);
    assert!(!job.command("validate").succeed().stdout.contains("one lane"));
}
