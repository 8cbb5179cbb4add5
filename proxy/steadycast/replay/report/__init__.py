"""Results for people and programs: a terminal table, CSV for each segment, and an HTML page."""
