SELECT pg_catalog.set_config('search_path', '', false);
CREATE SCHEMA onceflow;
CREATE SEQUENCE onceflow.batch_ids
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
CREATE TABLE onceflow.batches (
    job text NOT NULL,
    id bigint NOT NULL,
    "time" bigint NOT NULL,
    committed_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    lanes json NOT NULL,
    outputs json DEFAULT '[]'::json NOT NULL
);
ALTER TABLE ONLY onceflow.batches ALTER COLUMN lanes SET COMPRESSION lz4;
CREATE TABLE onceflow.before_images (
    job text NOT NULL,
    batch bigint NOT NULL,
    id bigint NOT NULL,
    target text NOT NULL,
    key text[] NOT NULL,
    written text[] NOT NULL,
    added text[] NOT NULL,
    null_keys boolean NOT NULL,
    replaced json,
    created json,
    increments json
);
ALTER TABLE ONLY onceflow.before_images ALTER COLUMN replaced SET COMPRESSION lz4;
ALTER TABLE ONLY onceflow.before_images ALTER COLUMN created SET COMPRESSION lz4;
ALTER TABLE ONLY onceflow.before_images ALTER COLUMN increments SET COMPRESSION lz4;
ALTER TABLE onceflow.before_images ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME onceflow.before_images_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE onceflow.changes (
    job text NOT NULL,
    id bigint NOT NULL,
    made_at timestamp with time zone DEFAULT now() NOT NULL,
    made_by text DEFAULT SESSION_USER NOT NULL,
    description text NOT NULL
);
ALTER TABLE onceflow.changes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME onceflow.changes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE onceflow.dead_letters (
    job text NOT NULL,
    id bigint NOT NULL,
    batch bigint NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    cause text NOT NULL,
    reason text NOT NULL,
    "timestamp" bigint,
    key bytea,
    value bytea,
    headers bytea NOT NULL,
    retried_in bigint,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE onceflow.dead_letters ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME onceflow.dead_letters_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE onceflow.deliveries (
    job text NOT NULL,
    destination text NOT NULL,
    channel integer NOT NULL,
    number bigint DEFAULT 0 NOT NULL,
    nonce uuid DEFAULT gen_random_uuid() NOT NULL,
    pending boolean DEFAULT false NOT NULL,
    had_receipt boolean DEFAULT false NOT NULL
)
WITH (fillfactor='20');
CREATE TABLE onceflow.instances (
    job text NOT NULL,
    id uuid NOT NULL,
    host text NOT NULL,
    pid bigint NOT NULL,
    version text NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    status text DEFAULT 'starting'::text NOT NULL,
    problem text,
    address text,
    stop_requested boolean DEFAULT false NOT NULL
);
CREATE TABLE onceflow.jobs (
    name text NOT NULL,
    layout jsonb NOT NULL,
    sources text[] DEFAULT '{}'::text[] NOT NULL,
    history_from bigint DEFAULT 0 NOT NULL,
    series uuid DEFAULT gen_random_uuid() NOT NULL,
    lessee uuid,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE onceflow.lanes (
    job text NOT NULL,
    lane integer NOT NULL,
    token uuid DEFAULT gen_random_uuid() NOT NULL,
    owner uuid,
    batch bigint,
    "time" bigint,
    watermark bigint,
    committed_at timestamp with time zone
)
WITH (fillfactor='20');
CREATE TABLE onceflow.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE onceflow.offsets (
    job text NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    stage integer NOT NULL,
    identity text,
    progress jsonb NOT NULL,
    next_offset bigint GENERATED ALWAYS AS (((progress ->> 'offset'::text))::bigint) STORED NOT NULL
)
WITH (fillfactor='20');
CREATE TABLE onceflow.outbox (
    job text NOT NULL,
    destination text NOT NULL,
    channel integer NOT NULL,
    id bigint NOT NULL,
    batch bigint NOT NULL,
    address text NOT NULL,
    payload bytea NOT NULL,
    delivery bigint
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='1000');
ALTER TABLE ONLY onceflow.outbox ALTER COLUMN payload SET COMPRESSION lz4;
ALTER TABLE onceflow.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME onceflow.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE onceflow.state (
    job text NOT NULL,
    name text NOT NULL,
    lane integer NOT NULL,
    shard integer NOT NULL,
    batch bigint NOT NULL,
    snapshot boolean NOT NULL,
    blob bytea NOT NULL
);
ALTER TABLE ONLY onceflow.state ALTER COLUMN blob SET STORAGE EXTERNAL;
CREATE TABLE onceflow.states (
    job text NOT NULL,
    name text NOT NULL,
    signature text NOT NULL,
    earlier_signatures text[] DEFAULT '{}'::text[] NOT NULL,
    earlier_until bigint[] DEFAULT '{}'::bigint[] NOT NULL
);
CREATE TABLE public.by_carrier (
    carrier text,
    flights bigint,
    total bigint,
    mean double precision
)
WITH (fillfactor='50');
CREATE TABLE public.by_tailnum (
    tailnum text,
    flights bigint,
    total bigint,
    mean double precision
)
WITH (fillfactor='50');
CREATE TABLE public.departures (
    id bigint,
    carrier text,
    tailnum text,
    dep_delay integer,
    _batch bigint
);
CREATE TABLE public.hourly (
    window_start timestamp with time zone,
    n bigint
)
WITH (fillfactor='50');
CREATE TABLE public.running (
    carrier text,
    n bigint,
    planes bigint,
    total bigint,
    fares numeric,
    low text,
    high integer,
    mean numeric,
    spread numeric,
    late boolean
)
WITH (fillfactor='50');
INSERT INTO onceflow.batches VALUES
	('{job}', 1, 1797875062647000, '2026-12-21 17:44:22.826093+00', '[{"lane":0,"before":{"time":"2026-12-21T17:44:22.628Z"},"watermark":"2024-01-01T01:09:00Z","ranges":[{"topic":"{topic}","partition":0,"from":{"offset":0},"until":{"offset":60,"epoch":{"leader":0,"offset":59},"newest":"2024-01-01T01:09:00Z"},"records":60}]}]', '[{"kind":"imaged","name":"\"public\".\"hourly\"","rows":1},{"kind":"imaged","name":"\"public\".\"running\"","rows":3}]'),
	('{topic}', 2, 1797875064002000, '2026-12-21 17:44:24.147611+00', '[{"lane":0,"before":{"time":"2026-12-21T17:44:23.977Z"},"ranges":[{"topic":"{topic}","partition":0,"from":{"offset":0},"until":{"offset":40,"epoch":{"leader":0,"offset":39}},"records":40}]}]', '[{"kind":"unimaged","name":"\"public\".\"by_carrier\"","rows":40},{"kind":"unimaged","name":"\"public\".\"by_tailnum\"","rows":40},{"kind":"tagged","name":"\"public\".\"departures\"","rows":40}]'),
	('{topic}', 3, 1797875064060000, '2026-12-21 17:44:24.220126+00', '[{"lane":0,"before":{"time":"2026-12-21T17:44:24.002Z"},"ranges":[{"topic":"{topic}","partition":0,"from":{"offset":40,"epoch":{"leader":0,"offset":39}},"until":{"offset":60,"epoch":{"leader":0,"offset":59}},"records":20}]}]', '[{"kind":"unimaged","name":"\"public\".\"by_carrier\"","rows":20},{"kind":"unimaged","name":"\"public\".\"by_tailnum\"","rows":20},{"kind":"tagged","name":"\"public\".\"departures\"","rows":20}]');
INSERT INTO onceflow.before_images OVERRIDING SYSTEM VALUE VALUES
	('{job}', 1, 1, '"public"."hourly"', '{window_start}', '{window_start,n}', '{}', false, NULL, '[{"window_start":"2024-01-01T00:00:00+00:00"}]', NULL),
	('{job}', 1, 2, '"public"."running"', '{carrier}', '{carrier,n,planes,total,fares,low,high,mean,spread,late}', '{}', false, NULL, '[{"carrier":"C0"}, {"carrier":"C1"}, {"carrier":"C2"}]', NULL);
INSERT INTO onceflow.jobs VALUES
	('{job}', '["single"]', '{flights}', 0, '89d8159e-fe76-4721-90fa-21fba35c3231', NULL, '2026-12-21 17:44:22.287103+00'),
	('{topic}', '["single"]', '{{topic}}', 0, 'b61d5651-05f9-4eb4-a105-04321f36631c', NULL, '2026-12-21 17:44:23.687522+00');
INSERT INTO onceflow.lanes VALUES
	('{job}', 0, 'dcaffe18-c79a-45d1-93d1-2a1d2da9c4c7', '1c85ab14-bde9-4864-b425-223e9ca1cf52', 1, 1797875062647000, 1704071340000000, '2026-12-21 17:44:22.738678+00'),
	('{topic}', 0, '6ee8878d-21e1-4c6a-86bd-1979414c513a', 'aab77fed-7e1a-4761-842d-11929842501a', 3, 1797875064060000, NULL, '2026-12-21 17:44:24.190718+00');
INSERT INTO onceflow.migrations VALUES
	(1, '2026-12-21 17:44:22.088808+00');
INSERT INTO onceflow.offsets VALUES
	('{job}', '{topic}', 0, 0, '{identity}', '{"epoch": {"leader": 0, "offset": 59}, "newest": "2024-01-01T01:09:00Z", "offset": 60}', DEFAULT),
	('{topic}', '{topic}', 0, 0, '{identity}', '{"epoch": {"leader": 0, "offset": 59}, "offset": 60}', DEFAULT);
INSERT INTO onceflow.state VALUES
	('{job}', 'hourly', 0, 14, 1, false, '\x01a1731f0a000e0ff00001ff1ae914e86e1469d99dadff6755'),
	('{job}', 'hourly', 0, 18, 1, false, '\x01b265df5e001215f0060887060dd7e6b4c40009006848bdd80d060000010a'),
	('{job}', 'running', 0, 4, 1, false, '\x019b1e448d00049e01f8000dfe00967c2701433200014e3200020f001a350f001a310f001a300f001a330f001a360f0040340002046400f00360010114010704148203bc041482eeac05044900700302815e1114000100f000e08d40cccccccc4c88d04003028101'),
	('{job}', 'running', 0, 6, 1, false, '\x01e8fd5e4000069e01f8000dfe00967c2701433000014e3300020f001a360f001a320f001a350f001a310f001a340f0040300002046400f00360010114010704148203df041482df0c05041c0070030281641114000100f000f88e40cdcccccc3c9bd04003028101'),
	('{job}', 'running', 0, 14, 1, false, '\x01c4c7d7ff000e2bf01c01ff52c7f568d4619e1fc3adff675500967c27348ee997cdb767640e856276930d04678683dcf982efaef2'),
	('{job}', 'running', 0, 20, 1, false, '\x014d11bfa500149e01f8000dfe00967c2701433100014e3100020f001a340f001a300f001a330f001a360f001a320f0040350002046400f0036001011401070414820400041482e6dc0504580071030281611114000100e09040cccccccc4c88d04003028101'),
	('{topic}', 'carrier', 0, 5, 2, false, '\x017130640300051ff01003a243323683a7666c69676874730da56b6e6f776e0da5746f74616ccd02dc'),
	('{topic}', 'carrier', 0, 27, 2, false, '\x016b677b85001b1ff01003a243303683a7666c69676874730ea56b6e6f776e0ea5746f74616ccd025f'),
	('{topic}', 'carrier', 0, 30, 2, false, '\x014fecb4fd001e1ff01003a243313683a7666c69676874730da56b6e6f776e0da5746f74616ccd028f'),
	('{topic}', 'tailnum', 0, 0, 2, false, '\x0170d5586900001ff01003a24e363683a7666c696768747305a56b6e6f776e05a5746f74616ccd010a'),
	('{topic}', 'tailnum', 0, 4, 2, false, '\x01fc7d84f600043ef61403a24e323683a7666c696768747306a56b6e6f776e06a5746f74616ccd018603a24e351f0012041f00a004a5746f74616ccd0112'),
	('{topic}', 'tailnum', 0, 10, 2, false, '\x01b94f7063000a1ef00f03a24e303483a7666c696768747305a56b6e6f776e05a5746f74616cccf9'),
	('{topic}', 'tailnum', 0, 12, 2, false, '\x010b0c0956000c1bf00c01c03283a7666c696768747304a56b6e6f776e04a5746f74616c12'),
	('{topic}', 'tailnum', 0, 18, 2, false, '\x01397c466b00121ff01003a24e333683a7666c696768747306a56b6e6f776e06a5746f74616ccd0135'),
	('{topic}', 'tailnum', 0, 22, 2, false, '\x01a664cd9000161ff01003a24e313683a7666c696768747305a56b6e6f776e05a5746f74616ccd0107'),
	('{topic}', 'tailnum', 0, 30, 2, false, '\x01d1e1e2a6001e1ef00f03a24e343483a7666c696768747305a56b6e6f776e05a5746f74616ccce1'),
	('{topic}', 'carrier', 0, 5, 3, false, '\x01ead791fa00051ff01003a243323683a7666c696768747314a56b6e6f776e14a5746f74616ccd03bc'),
	('{topic}', 'carrier', 0, 27, 3, false, '\x010f822964001b1ff01003a243303683a7666c696768747314a56b6e6f776e14a5746f74616ccd03df'),
	('{topic}', 'carrier', 0, 30, 3, false, '\x01fa62b57b001e1ff01003a243313683a7666c696768747314a56b6e6f776e14a5746f74616ccd0400'),
	('{topic}', 'tailnum', 0, 0, 3, false, '\x01a7a8fcb100001ff01003a24e363683a7666c696768747307a56b6e6f776e07a5746f74616ccd0147'),
	('{topic}', 'tailnum', 0, 4, 3, false, '\x0118454a1700043ef61403a24e353683a7666c696768747307a56b6e6f776e07a5746f74616ccd01b903a24e321f0012081f00a008a5746f74616ccd01e4'),
	('{topic}', 'tailnum', 0, 10, 3, false, '\x01c3e57529000a1ff01003a24e303683a7666c696768747308a56b6e6f776e08a5746f74616ccd01b4'),
	('{topic}', 'tailnum', 0, 12, 3, false, '\x01da97cc0a000c1bf00c01c03283a7666c696768747306a56b6e6f776e06a5746f74616c2d'),
	('{topic}', 'tailnum', 0, 18, 3, false, '\x010ecb76a500121ff01003a24e333683a7666c696768747309a56b6e6f776e09a5746f74616ccd01a9'),
	('{topic}', 'tailnum', 0, 22, 3, false, '\x013c573b7b00161ff01003a24e313683a7666c696768747308a56b6e6f776e08a5746f74616ccd01cc'),
	('{topic}', 'tailnum', 0, 30, 3, false, '\x015d48f229001e1ff01003a24e343683a7666c696768747307a56b6e6f776e07a5746f74616ccd0161');
INSERT INTO onceflow.states VALUES
	('{job}', 'hourly', '{"aggregate":1,"window":"3600000 ms every 3600000 ms of event time","group_by":[],"accumulators":["count()"]}', '{}', '{}'),
	('{job}', 'running', '{"aggregate":1,"window":null,"group_by":["carrier: text"],"accumulators":["count()","count_distinct(tailnum: text)","max(dep_delay > Int32(90): boolean)","max(dep_delay: integer)","min(tailnum: text)","sum(dep_delay: integer)","sum(fare: numeric(2))","variance(CAST(dep_delay AS Float64): float)"]}', '{}', '{}'),
	('{topic}', 'carrier', 'a value for each key', '{}', '{}'),
	('{topic}', 'tailnum', 'a value for each key', '{}', '{}');
INSERT INTO public.by_carrier VALUES
	('C0', 20, 991, 49.55),
	('C1', 20, 1024, 51.2),
	('C2', 20, 956, 47.8);
INSERT INTO public.by_tailnum VALUES
	('N0', 8, 436, 54.5),
	('N1', 8, 460, 57.5),
	('N2', 8, 484, 60.5),
	('N3', 9, 425, 47.22222222222222),
	('N4', 7, 353, 50.42857142857143),
	('N5', 7, 441, 63),
	('N6', 7, 327, 46.714285714285715),
	(NULL, 6, 45, 7.5);
INSERT INTO public.departures VALUES
	(0, 'C0', NULL, 0, 2),
	(1, 'C1', 'N1', 37, 2),
	(2, 'C2', 'N2', 74, 2),
	(3, 'C0', 'N3', 10, 2),
	(4, 'C1', 'N4', 47, 2),
	(5, 'C2', 'N5', 84, 2),
	(6, 'C0', 'N6', 20, 2),
	(7, 'C1', 'N0', 57, 2),
	(8, 'C2', 'N1', 94, 2),
	(9, 'C0', 'N2', 30, 2),
	(10, 'C1', 'N3', 67, 2),
	(11, 'C2', NULL, 3, 2),
	(12, 'C0', 'N5', 40, 2),
	(13, 'C1', 'N6', 77, 2),
	(14, 'C2', 'N0', 13, 2),
	(15, 'C0', 'N1', 50, 2),
	(16, 'C1', 'N2', 87, 2),
	(17, 'C2', 'N3', 23, 2),
	(18, 'C0', 'N4', 60, 2),
	(19, 'C1', 'N5', 97, 2),
	(20, 'C2', 'N6', 33, 2),
	(21, 'C0', 'N0', 70, 2),
	(22, 'C1', NULL, 6, 2),
	(23, 'C2', 'N2', 43, 2),
	(24, 'C0', 'N3', 80, 2),
	(25, 'C1', 'N4', 16, 2),
	(26, 'C2', 'N5', 53, 2),
	(27, 'C0', 'N6', 90, 2),
	(28, 'C1', 'N0', 26, 2),
	(29, 'C2', 'N1', 63, 2),
	(30, 'C0', 'N2', 100, 2),
	(31, 'C1', 'N3', 36, 2),
	(32, 'C2', 'N4', 73, 2),
	(33, 'C0', NULL, 9, 2),
	(34, 'C1', 'N6', 46, 2),
	(35, 'C2', 'N0', 83, 2),
	(36, 'C0', 'N1', 19, 2),
	(37, 'C1', 'N2', 56, 2),
	(38, 'C2', 'N3', 93, 2),
	(39, 'C0', 'N4', 29, 2),
	(40, 'C1', 'N5', 66, 3),
	(41, 'C2', 'N6', 2, 3),
	(42, 'C0', 'N0', 39, 3),
	(43, 'C1', 'N1', 76, 3),
	(44, 'C2', NULL, 12, 3),
	(45, 'C0', 'N3', 49, 3),
	(46, 'C1', 'N4', 86, 3),
	(47, 'C2', 'N5', 22, 3),
	(48, 'C0', 'N6', 59, 3),
	(49, 'C1', 'N0', 96, 3),
	(50, 'C2', 'N1', 32, 3),
	(51, 'C0', 'N2', 69, 3),
	(52, 'C1', 'N3', 5, 3),
	(53, 'C2', 'N4', 42, 3),
	(54, 'C0', 'N5', 79, 3),
	(55, 'C1', NULL, 15, 3),
	(56, 'C2', 'N0', 52, 3),
	(57, 'C0', 'N1', 89, 3),
	(58, 'C1', 'N2', 25, 3),
	(59, 'C2', 'N3', 62, 3);
INSERT INTO public.hourly VALUES
	('2024-01-01 00:00:00+00', 50);
INSERT INTO public.running VALUES
	('C0', 20, 7, 991, 571.00, 'N0', 100, 49.5500, 29.9165, true),
	('C1', 20, 7, 1024, 591.00, 'N0', 97, 51.2000, 29.8498, true),
	('C2', 20, 7, 956, 611.00, 'N0', 94, 47.8000, 29.8498, true);
SELECT pg_catalog.setval('onceflow.batch_ids', 3, true);
SELECT pg_catalog.setval('onceflow.before_images_id_seq', 2, true);
SELECT pg_catalog.setval('onceflow.changes_id_seq', 1, false);
SELECT pg_catalog.setval('onceflow.dead_letters_id_seq', 1, false);
SELECT pg_catalog.setval('onceflow.outbox_id_seq', 1, false);
ALTER TABLE ONLY onceflow.batches
    ADD CONSTRAINT batches_pkey PRIMARY KEY (job, id);
ALTER TABLE ONLY onceflow.before_images
    ADD CONSTRAINT before_images_pkey PRIMARY KEY (job, batch, id);
ALTER TABLE ONLY onceflow.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (job, id);
ALTER TABLE ONLY onceflow.dead_letters
    ADD CONSTRAINT dead_letters_pkey PRIMARY KEY (job, id);
ALTER TABLE ONLY onceflow.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY (job, destination, channel);
ALTER TABLE ONLY onceflow.instances
    ADD CONSTRAINT instances_pkey PRIMARY KEY (job, id);
ALTER TABLE ONLY onceflow.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (name);
ALTER TABLE ONLY onceflow.lanes
    ADD CONSTRAINT lanes_pkey PRIMARY KEY (job, lane);
ALTER TABLE ONLY onceflow.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY onceflow.offsets
    ADD CONSTRAINT offsets_pkey PRIMARY KEY (job, topic, partition);
ALTER TABLE ONLY onceflow.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (job, destination, channel, id);
ALTER TABLE ONLY onceflow.state
    ADD CONSTRAINT state_pkey PRIMARY KEY (job, name, lane, shard, batch);
ALTER TABLE ONLY onceflow.states
    ADD CONSTRAINT states_pkey PRIMARY KEY (job, name);
ALTER TABLE ONLY public.by_carrier
    ADD CONSTRAINT by_carrier_carrier_key UNIQUE NULLS NOT DISTINCT (carrier);
ALTER TABLE ONLY public.by_tailnum
    ADD CONSTRAINT by_tailnum_tailnum_key UNIQUE NULLS NOT DISTINCT (tailnum);
ALTER TABLE ONLY public.hourly
    ADD CONSTRAINT hourly_window_start_key UNIQUE NULLS NOT DISTINCT (window_start);
ALTER TABLE ONLY public.running
    ADD CONSTRAINT running_carrier_key UNIQUE NULLS NOT DISTINCT (carrier);
CREATE INDEX dead_letters_batch ON onceflow.dead_letters USING btree (job, batch);
CREATE INDEX dead_letters_retried ON onceflow.dead_letters USING btree (job, retried_in) WHERE (retried_in IS NOT NULL);
CREATE INDEX state_snapshots ON onceflow.state USING btree (job, name, lane, shard, batch) WHERE snapshot;
