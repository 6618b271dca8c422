"""Progress lines, histories, checkpoints, pictures and the report."""
