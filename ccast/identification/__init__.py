"""C-CAST's batch identification: from a window of rows to regimes and transitions."""
