# Airflow on PostgreSQL, with a standalone Spark cluster. docs/operations.md says how to start it.
x-bustr: &bustr
  image: bustr
  pull_policy: never # it is built from infra/Dockerfile
  restart: unless-stopped
  # Spark's workers read and write the same paths as its driver.
  volumes:
    - ${BUSTR_CITY:?Name the folder that holds bustr.toml and the input files}:/data/city:ro
    - home:/data/home

x-airflow: &airflow
  <<: *bustr
  environment:
    AIRFLOW_HOME: /data/home/airflow
    AIRFLOW__API__BASE_URL: http://127.0.0.1:8080
    AIRFLOW__API__SECRET_KEY: ${AIRFLOW_SECRET:?Set a long random secret}
    AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW_SECRET:?Set a long random secret}
    AIRFLOW__CORE__DAGS_FOLDER: /opt/dags
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__LOAD_EXAMPLES: "False"
    AIRFLOW__CORE__PARALLELISM: "2"
    AIRFLOW__CORE__PLUGINS_FOLDER: /opt/dags/plugins
    AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE: /data/home/airflow/passwords.json
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?Set one of letters and digits}@postgres/airflow
    BUSTR_WEBHOOK: ${BUSTR_WEBHOOK:-}
  depends_on:
    migrate:
      condition: service_completed_successfully

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set one of letters and digits}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=airflow]
      interval: 5s
      retries: 20

  migrate:
    <<: *airflow
    command: [airflow, db, migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  api-server:
    <<: *airflow
    command: [airflow, api-server]
    ports:
      - 127.0.0.1:8080:8080

  dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]

  scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]

  triggerer:
    <<: *airflow
    command: [airflow, triggerer, --skip-serve-logs]

  spark-master:
    <<: *bustr
    command: [spark-class, org.apache.spark.deploy.master.Master, --host, spark-master]

  spark-worker:
    <<: *bustr
    command: [spark-class, org.apache.spark.deploy.worker.Worker, --work-dir, /tmp/spark, "spark://spark-master:7077"]
    deploy:
      replicas: 2
    depends_on:
      - spark-master

volumes:
  home:
  postgres:
