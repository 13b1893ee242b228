"""What is put right in a log's rows."""
