"""Start Airflow on this machine. It is only ever a child process, so `bustr` works without it."""
