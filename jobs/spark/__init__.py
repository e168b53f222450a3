"""How the stages use Spark: starting it, running tasks, and publishing what the tasks wrote."""
