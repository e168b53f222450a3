"""Airflow wiring: schedule, order, retries, and where each stage runs."""
