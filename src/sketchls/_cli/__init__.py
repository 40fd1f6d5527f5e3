"""What `python -m sketchls` prints: a race on the CPU, or the report on a GPU."""
