"""The part of the worker that knows Celery."""
