"""What a run leaves behind: progress, fields, histories, checkpoints and the summary."""
