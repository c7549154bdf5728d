"""Running the simulator: file formats, drivers, executors and the evaluation store."""
