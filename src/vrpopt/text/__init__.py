"""Results as plain text and as HTML."""
