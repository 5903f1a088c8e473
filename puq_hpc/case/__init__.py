"""Case files to frozen, validated records."""
