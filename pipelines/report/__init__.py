"""report.html: one page that needs nothing else, and whose size depends on neither n nor k."""
