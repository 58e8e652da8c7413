"""The paper's experiments, the benchmark and the safety campaign."""
