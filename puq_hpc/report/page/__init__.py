"""report.html: one page that tells a stored run to someone who does not have its folder."""
