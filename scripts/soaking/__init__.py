"""The parts of scripts/soak. `kinds` has the right answers, and `faults` what goes wrong."""
