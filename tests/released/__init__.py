"""What has been released, and must keep working: the public surface, and stored data."""
