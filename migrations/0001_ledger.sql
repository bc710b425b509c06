-- The ledger. docs/ledger.md describes it. Instants that the engine computes with are stored as
-- microseconds since 1970 or as RFC 3339 text, and there are no foreign keys, whose locks would
-- hide which transaction holds a lane.

CREATE SEQUENCE onceflow.batch_ids;

CREATE TABLE onceflow.jobs (
    name text PRIMARY KEY,
    -- For each stage, "per-partition" or "single".
    layout jsonb NOT NULL,
    -- The sources that have had their first run.
    sources text[] NOT NULL DEFAULT '{}',
    -- The earliest batch that the job can be taken back to; 0 is before its first.
    history_from bigint NOT NULL DEFAULT 0,
    -- Tells this job's deliveries from those of an earlier job of the same name.
    series uuid NOT NULL DEFAULT gen_random_uuid(),
    -- The instance that runs a job which has no consumer group.
    lessee uuid,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE onceflow.instances (
    job text,
    id uuid,
    host text NOT NULL,
    pid bigint NOT NULL,
    version text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    seen_at timestamptz NOT NULL DEFAULT now(),
    -- What it is doing, the error that it is waiting out, and where it serves its status page.
    status text NOT NULL DEFAULT 'starting',
    problem text,
    address text,
    stop_requested boolean NOT NULL DEFAULT false,
    PRIMARY KEY (job, id)
);

CREATE TABLE onceflow.lanes (
    job text,
    -- A million times the stage, plus the lane's number.
    lane integer,
    token uuid NOT NULL DEFAULT gen_random_uuid(),
    owner uuid,
    batch bigint,
    time bigint,
    watermark bigint,
    committed_at timestamptz,
    PRIMARY KEY (job, lane)
) WITH (fillfactor = 20);

CREATE TABLE onceflow.offsets (
    job text,
    topic text,
    partition integer,
    stage integer NOT NULL,
    -- The cluster's id and the topic's.
    identity text,
    -- The offset, with the leader epoch, the newest event time and the like.
    progress jsonb NOT NULL,
    next_offset bigint NOT NULL GENERATED ALWAYS AS ((progress ->> 'offset')::bigint) STORED,
    PRIMARY KEY (job, topic, partition)
) WITH (fillfactor = 20);

CREATE TABLE onceflow.batches (
    job text,
    id bigint,
    time bigint NOT NULL,
    committed_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- For each lane: its clocks before the batch, its watermark, and its ranges.
    lanes json NOT NULL,
    -- The tables, topics, directories and code that it wrote to, and how each is taken back.
    outputs json NOT NULL DEFAULT '[]',
    PRIMARY KEY (job, id)
);

CREATE TABLE onceflow.states (
    job text,
    name text,
    signature text NOT NULL,
    -- The signatures that it had before, oldest first, and the batch id at which each was replaced.
    earlier_signatures text[] NOT NULL DEFAULT '{}',
    earlier_until bigint[] NOT NULL DEFAULT '{}',
    PRIMARY KEY (job, name)
);

CREATE TABLE onceflow.state (
    job text,
    name text,
    lane integer,
    shard integer,
    batch bigint,
    snapshot boolean NOT NULL,
    blob bytea NOT NULL,
    PRIMARY KEY (job, name, lane, shard, batch)
);
CREATE INDEX state_snapshots ON onceflow.state (job, name, lane, shard, batch) WHERE snapshot;
-- Blobs arrive compressed.
ALTER TABLE onceflow.state ALTER blob SET STORAGE EXTERNAL;

-- What each statement of an upsert replaced, for rewinding.
CREATE TABLE onceflow.before_images (
    job text,
    batch bigint,
    id bigint GENERATED ALWAYS AS IDENTITY,
    -- The table, quoted and with its schema.
    target text NOT NULL,
    key text[] NOT NULL,
    -- The columns that the statement wrote, and those of them that it added to.
    written text[] NOT NULL,
    added text[] NOT NULL,
    -- Whether the keys hold NULLs.
    null_keys boolean NOT NULL,
    -- Arrays of rows, each NULL when empty: whole rows as they were, keys that had no row, and
    -- for an increment what was added.
    replaced json,
    created json,
    increments json,
    PRIMARY KEY (job, batch, id)
);

CREATE TABLE onceflow.dead_letters (
    job text,
    id bigint GENERATED ALWAYS AS IDENTITY,
    batch bigint NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    -- "failed", "refused", "late" or "future".
    cause text NOT NULL,
    reason text NOT NULL,
    timestamp bigint,
    key bytea,
    value bytea,
    headers bytea NOT NULL,
    -- The batch that processed it again.
    retried_in bigint,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (job, id)
);
CREATE INDEX dead_letters_batch ON onceflow.dead_letters (job, batch);
CREATE INDEX dead_letters_retried ON onceflow.dead_letters (job, retried_in) WHERE retried_in IS NOT NULL;

CREATE TABLE onceflow.outbox (
    job text,
    -- "kafka", or "file:" and a directory.
    destination text,
    channel integer,
    id bigint GENERATED ALWAYS AS IDENTITY,
    batch bigint NOT NULL,
    -- The topic, or the file's name.
    address text NOT NULL,
    payload bytea NOT NULL,
    -- Set once the row is part of a delivery.
    delivery bigint,
    PRIMARY KEY (job, destination, channel, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

CREATE TABLE onceflow.deliveries (
    job text,
    destination text,
    channel integer,
    number bigint NOT NULL DEFAULT 0,
    nonce uuid NOT NULL DEFAULT gen_random_uuid(),
    pending boolean NOT NULL DEFAULT false,
    had_receipt boolean NOT NULL DEFAULT false,
    PRIMARY KEY (job, destination, channel)
) WITH (fillfactor = 20);

-- What people have done to a job by command. It is never trimmed.
CREATE TABLE onceflow.changes (
    job text,
    id bigint GENERATED ALWAYS AS IDENTITY,
    made_at timestamptz NOT NULL DEFAULT now(),
    made_by text NOT NULL DEFAULT session_user,
    description text NOT NULL,
    PRIMARY KEY (job, id)
);

-- The default compression would be the slowest part of a large commit.
DO $$
BEGIN
    ALTER TABLE onceflow.before_images ALTER replaced SET COMPRESSION lz4,
        ALTER created SET COMPRESSION lz4, ALTER increments SET COMPRESSION lz4;
    ALTER TABLE onceflow.outbox ALTER payload SET COMPRESSION lz4;
    ALTER TABLE onceflow.batches ALTER lanes SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    NULL;
END
$$;
