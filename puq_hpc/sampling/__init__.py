"""Start-up checks, scatter, reduction, checkpoints and signals."""
