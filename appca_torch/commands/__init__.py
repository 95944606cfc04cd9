"""One module for each `appca` command."""
