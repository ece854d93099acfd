"""The figures in docs/performance.md, each beside its baseline: `make bench`, or `make bench ARGS=NAME`."""
