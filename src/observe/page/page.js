
const MAX_PARTITIONS = 200;
const TONES = { running: "good", standby: "good", retrying: "bad", stuck: "bad" };

const byId = id => document.getElementById(id);
const sum = values => values.reduce((total, value) => total + value, 0);
const whole = value => Math.round(value).toLocaleString("en");
const brief = value => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const counted = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value, units) {
  const [size, unit] = units.findLast(([size]) => value >= size) ?? units[0];
  return `${+(value / size).toFixed(value / size < 10 ? 1 : 0)} ${unit}`;
}
const duration = seconds =>
  seconds ? scaled(seconds, [[0.001, "ms"], [1, "s"], [60, "min"], [3600, "h"], [86400, "d"]]) : "0 s";
const size = bytes => scaled(bytes, ["B", "KiB", "MiB", "GiB"].map((unit, power) => [1024 ** power, unit]));

// For each point, `value` of it and of the point some seconds before, which evens out the batches' beat.
function changes(job, value) {
  const span = Math.ceil(Math.max(5, job.trend.length / 40, job.interval ?? 0));
  return job.trend.slice(1).map((point, index) => [point.millis, value(point, job.trend[Math.max(0, index + 1 - span)])]);
}
const rate = (job, key) =>
  changes(job, (now, then) =>
    now[key] === null || then[key] === null ? null : Math.max(0, now[key] - then[key]) / ((now.millis - then.millis) / 1000));
const phase = (job, index) =>
  changes(job, (now, then) =>
    now.batches > then.batches ? (now.phases[index] - then.phases[index]) / (now.batches - then.batches) : null);

function table(parent, headings, rows, otherwise) {
  const row = (tag, cells) => html("tr", {}, ...cells.map(cell => html(tag, {}, ...[cell].flat())));
  parent.replaceChildren(rows.length
    ? html("table", {}, row("th", headings), ...rows.map(cells => row("td", cells)))
    : html("p", { class: "empty" }, otherwise));
}

function showStatus(status, notice) {
  const tone = TONES[status] ?? "warn";
  Object.assign(byId("status"), { textContent: status, className: `badge ${tone}` });
  Object.assign(byId("notice"), { textContent: notice ?? "", hidden: !notice, className: tone === "bad" ? tone : "warn" });
}

function showFigures(job, ago) {
  const { lag, totals } = job;
  const known = lag.partitions.length > 0;
  const worst = lag.partitions.reduce((worst, partition) => Math.max(worst, partition.seconds), 0);
  const records = counted(sum(lag.partitions.map(partition => partition.records)), "record");
  const [first, last] = [job.trend.at(-60) ?? job.trend[0], job.trend.at(-1)];
  const batches = last ? last.batches - first.batches : 0;
  const figures = [
    ["Lag", !known ? "–" : lag.stale ? "stale" : duration(worst),
      !known ? "not measured" : lag.stale ? `measured ${ago(lag.measured_at)} ago` : records],
    ["Input", `${brief(rate(job, "records").at(-1)?.[1] ?? 0)}/s`, `${counted(totals.records, "record")} in all`],
    ["Batch time", batches ? duration((sum(last.phases) - sum(first.phases)) / batches) : "–",
      job.interval ? `of a ${duration(job.interval)} interval` : "continuous batches"],
    ["Last commit", job.last_commit ? `${ago(job.last_commit)} ago` : "–", `${whole(totals.batches)} in all`],
    ["State", size(sum(job.states.map(state => state.bytes))), counted(sum(job.states.map(state => state.keys)), "key")],
    ["Dead letters", whole(totals.dead_letters), `and ${counted(totals.late, "late record")}`],
  ];
  byId("figures").replaceChildren(...figures.map(([name, value, note]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, html("b", {}, value), html("small", {}, note)))));
}

function showCharts(job) {
  const until = Date.parse(job.now);
  const span = { from: Math.min(until - 60000, job.trend[0]?.millis ?? until), until };
  chart(byId("rate"), [
    { name: "committed here", color: "blue", points: rate(job, "records") },
    { name: "produced", color: "grey", dashed: true, points: rate(job, "produced") },
  ], { ...span, least: 2, format: brief });
  chart(byId("lag"), [
    { name: "all partitions", color: "amber", points: job.trend.map(point => [point.millis, point.lag_records]) },
  ], { ...span, least: 10, format: brief });
  const phases = [["read", "teal"], ["compute", "amber"], ["commit", "blue"]];
  chart(byId("time"), stack(phases.map(([name, color], index) => ({ name, color, points: phase(job, index) }))),
    { ...span, least: 0.002, format: duration });
}

function showPartitions(job) {
  let partitions = job.lag.partitions;
  const left = partitions.length - MAX_PARTITIONS;
  if (left > 0) partitions = [...partitions].sort((a, b) => b.records - a.records).slice(0, MAX_PARTITIONS);
  const rows = partitions.map(it => [
    it.topic, `${it.partition}`, whole(it.committed), whole(it.end),
    whole(it.records) + (it.unreadable ? ` (+${whole(it.unreadable)} unreadable)` : ""),
    duration(it.seconds), it.held ? "yes" : "no",
  ]);
  if (left > 0) rows.push([`and ${whole(left)} with less lag`]);
  table(byId("partitions"), ["Topic", "Partition", "Committed", "End", "Lag", "Waiting", "Held here"], rows,
    "No partition with a known end.");
}

function showPlan(job) {
  const states = new Map(job.states.map(it => [`state ${it.name}`, `${counted(it.keys, "key")}, ${size(it.bytes)}`]));
  const entries = job.plan.map(line => {
    const colon = line.indexOf(": ");
    return states.has(line) || colon < 0 ? [line, states.get(line) ?? ""] : [line.slice(0, colon), line.slice(colon + 2)];
  });
  const held = job.holding_back && `, set by ${job.holding_back.topic}:${job.holding_back.partition}`;
  if (job.watermark || held) entries.push(["watermark", (job.watermark ?? "none yet") + (held ?? "")]);
  byId("plan").replaceChildren(...entries.flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]));
}

function showBatches(job) {
  const ranges = batch => [
    ...batch.ranges.map(range =>
      html("span", {}, html("small", {}, `${range.topic}:${range.partition} `), `${range.from}–${range.until}`)),
    batch.more_ranges ? `and ${batch.more_ranges} more` : "",
  ];
  const rows = job.batches.map(batch => [
    `${batch.id}`, clock(batch.time), whole(batch.records), whole(batch.rows),
    duration(batch.delay), duration(sum(batch.phases)), ranges(batch),
  ]);
  table(byId("batches"), ["Batch", "Time", "Records", "Rows", "Delay", "Took", "Offset ranges"], rows,
    "This process has committed no batch yet.");
}

function show(job) {
  const ago = time => duration(Math.max(0, Date.parse(job.now) - Date.parse(time)) / 1000);
  const error = job.last_error;
  showStatus(job.status, job.problem);
  byId("about").textContent = `${counted(job.lanes, "lane")} · up ${ago(job.started)} · onceflow ${job.version}`;
  byId("error").textContent = error ? `${ago(error.time)} ago: ${error.message}` : "None since this process started.";
  byId("error").className = error ? "" : "empty";
  showFigures(job, ago);
  [showCharts, showPartitions, showPlan, showBatches].forEach(part => part(job));
}

let latest = JSON.parse(byId("snapshot").textContent);

async function refresh() {
  try {
    if (!document.hidden) {
      latest = await (await fetch("status.json", { signal: AbortSignal.timeout(5000) })).json();
      show(latest);
    }
  } catch {
    showStatus("no answer", `The job has not answered since ${clock(latest.now)}. This is what it last said.`);
  }
  setTimeout(refresh, 2000);
}

show(latest);
setTimeout(refresh, 2000);
addEventListener("resize", () => showCharts(latest));
