"""The paper's experiments, and the benchmark."""
