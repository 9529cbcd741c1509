"""Where a search's tasks run, and what the user sees and keeps of them meanwhile."""
