"""What agents remember between tasks: working memory, facts and conventions."""
