"""From blocks to driver calls and back: replay, the cache, batches and failure_capture."""
