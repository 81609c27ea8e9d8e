"""One module for each table of docs/benchmarks.md. Run them as `python -m benchmarks.NAME`."""
