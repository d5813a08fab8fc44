"""Many runs at once: the job runner, sweeps and benches, and the comparison of their results."""
