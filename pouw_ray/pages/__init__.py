"""What the report and the explorer share: charts, the timeline, and the making of a page."""
