# A stack to try things on: simulated services, Kafka, a schema registry, the operator, Prometheus and Alertmanager.
# Nothing in it has authentication, so every port is bound to loopback. See docs/containers.md.

x-sast: &sast
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.4.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,STACK://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,STACK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,STACK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      # The defaults for these need three brokers.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      retries: 12

  registry:
    image: confluentinc/cp-schema-registry:8.0.0
    ports: ["127.0.0.1:8081:8081"]
    environment:
      SCHEMA_REGISTRY_HOST_NAME: registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: PLAINTEXT://kafka:19092
    depends_on:
      kafka: { condition: service_healthy }

  # The operator never creates its input topic.
  topic:
    <<: *sast
    command: generate --brokers kafka:19092 --topic metrics --partitions 6 --events 0
    depends_on:
      kafka: { condition: service_healthy }

  generator:
    <<: *sast
    command: generate --brokers kafka:19092 --topic metrics --pattern services --rate 100 --events 10000000
    # As process 1 it would ignore a request to stop.
    init: true
    depends_on:
      topic: { condition: service_completed_successfully }

  sast:
    <<: *sast
    command: run
    ports: ["127.0.0.1:9464:9464"]
    environment:
      SAST_KAFKA__BROKERS: kafka:19092
      SAST_INPUT__TOPIC: metrics
      SAST_INPUT__FORMAT: graphite
      SAST_INDICATORS__PRESETS: services,hosts
      SAST_OUTPUT__TOPIC: decisions
      SAST_OUTPUT__EMIT: incidents
      SAST_OUTPUT__PROBLEMS: problems
      SAST_ALERTMANAGER__URL: http://alertmanager:9093
      SAST_HTTP__PUBLIC_URL: http://127.0.0.1:9464
      SAST_REGISTRY__URL: http://registry:8081
      SAST_HTTP__LISTEN: 0.0.0.0:9464
    restart: on-failure
    # Longer than the operator takes to commit and leave its group.
    stop_grace_period: 20s
    depends_on:
      topic: { condition: service_completed_successfully }
      registry: { condition: service_started }
      alertmanager: { condition: service_started }

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
