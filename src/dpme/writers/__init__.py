"""Problems as files that other solvers read. docs/formats.md describes what is written."""
