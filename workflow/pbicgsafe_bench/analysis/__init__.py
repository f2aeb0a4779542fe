"""What timings show: confidence intervals, the latency sweeps and the model of costs."""
