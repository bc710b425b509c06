# A whole pipeline to try out: docker compose -f docker/compose.yml up --build
#
#   http://localhost:3000   Grafana       http://localhost:9464   the job's status page
#   http://localhost:9090   Prometheus
#
# Its password is public and Grafana has no login, so its ports are open on loopback only.
name: onceflow

x-kafka-image: &kafka-image apache/kafka:4.1.0

services:
  kafka:
    image: *kafka-image
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  topic:
    image: *kafka-image
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092
      --create --if-not-exists --topic orders --partitions 4
    depends_on:
      kafka: { condition: service_healthy }

  generator:
    image: *kafka-image
    init: true
    command:
      - bash
      - -c
      - bash /generate-orders | /opt/kafka/bin/kafka-console-producer.sh --bootstrap-server kafka:9092 --topic orders
    volumes:
      - ./generate-orders:/generate-orders:ro
    depends_on:
      topic: { condition: service_completed_successfully }

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: onceflow
      POSTGRES_PASSWORD: onceflow
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, onceflow]
      interval: 5s

  job:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      KAFKA_BROKERS: kafka:9092
      DATABASE_URL: postgres://onceflow:onceflow@postgres/onceflow
    volumes:
      - ./job.toml:/etc/onceflow/job.toml:ro
    ports:
      - 127.0.0.1:9464:9464
    read_only: true
    restart: on-failure
    # Longer than the job's shutdown timeout.
    stop_grace_period: 30s
    depends_on:
      topic: { condition: service_completed_successfully }
      postgres: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../grafana/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/onceflow.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
    depends_on:
      - prometheus

volumes:
  kafka:
  postgres:
