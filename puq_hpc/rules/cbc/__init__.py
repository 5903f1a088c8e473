"""Component-by-component searches, and their arithmetic."""
