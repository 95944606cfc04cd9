"""What a fitted model says about a recording: metrics, figures and the report."""
