# Each target installs what it lacks, and runs on a private Kafka and Postgres
# unless KAFKA_BROKERS and DATABASE_URL name others. ARGS goes to the program:
#
#   make test ARGS=case_09
#   make bench ARGS=--quick
#   make chaos ARGS='--duration 30m'

.PHONY: build test lint demo bench chaos

SHELL_SCRIPTS = .ci/run docker/generate-orders $(filter-out %.xml %.toml scripts/lib,$(wildcard scripts/* scripts/lib/*))

build:
	scripts/install build
	cargo build --locked --release

test:
	scripts/install test
	cargo test --locked --no-run
	scripts/with-services cargo test --locked --no-fail-fast -- $(ARGS)
	$(if $(ARGS),,cargo run --locked --quiet --example chaos -- --duration 30s)

lint:
	scripts/install test
	cargo fmt --check
	shellcheck --external-sources $(SHELL_SCRIPTS)
	cargo clippy --locked --all-targets -- -D warnings

demo:
	scripts/install services
	cargo build --locked
	scripts/with-services scripts/demo

bench:
	scripts/install bench
	cargo build --locked --release --bins --example bench
	scripts/with-services --bench cargo run --locked --release --quiet --example bench -- $(ARGS)

# PROFILE=release attacks an optimised build.
PROFILE = dev
chaos:
	env -u KAFKA_BROKERS -u DATABASE_URL scripts/install services
	cargo build --locked --profile $(PROFILE) --bins --example chaos
	cargo run --locked --profile $(PROFILE) --quiet --example chaos -- $(ARGS)
