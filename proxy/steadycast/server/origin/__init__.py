"""The origin client, its cache and freshness."""
