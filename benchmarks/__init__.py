"""Speed, memory and predictive skill. `make benchmarks` runs them; docs/ holds the figures."""
