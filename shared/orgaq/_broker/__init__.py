"""Everything that depends on how Celery lays out its queues in Redis."""
